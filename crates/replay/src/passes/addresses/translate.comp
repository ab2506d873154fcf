#version 450
// Copies instances, the records of a binding table or streams of commands, with their addresses and group handles made anew.
// `scripts/build-shaders` compiles this into generated/. The first workgroup's Y and Z choose the job.
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_buffer_reference_uvec2 : require
layout(local_size_x = 64) in;

layout(constant_id = 0) const uint JOBS_LOW = 0;
layout(constant_id = 1) const uint JOBS_HIGH = 0;

const uint INSTANCES = 0, INSTANCE_POINTERS = 1, RECORDS = 2, INDIRECT_RECORDS = 3, STREAMS = 4, RAYS = 5, CHOSEN_RAYS = 6;
const uint JOB_BYTES = 64, INSTANCE_BYTES = 64, HANDLE_BYTES = 32, GROUP_BYTES = 128, MOST_RECORD_BYTES = 4096;
const uint LAUNCH_SIZE_OFFSET = 88, MEMBER_BYTES = 16;

layout(buffer_reference, buffer_reference_align = 4) buffer Word { uint value; };
layout(buffer_reference, buffer_reference_align = 8) buffer Entry { uvec2 value; };
// As `Job` in kernel.rs.
layout(buffer_reference, buffer_reference_align = 8) buffer Job {
    uvec2 source, target, table, buffers, command;
    uint kind, size, stride, last_group, region, overflowed;
};

// As `describe` in streams/copy.rs writes it. The places are the offsets of the addresses in a sequence.
layout(buffer_reference, buffer_reference_align = 8) buffer Stream {
    uvec2 source, target, count;
    uint size, stride, most_sequences, place_count;
    uint places[];
};

// Where the records of one table go, and the groups of their pipeline.
struct Destination { uvec2 target, groups; uint last_group; };

uvec2 add(uvec2 address, uvec2 distance) {
    uint carry;
    uint low = uaddCarry(address.x, distance.x, carry);
    return uvec2(low, address.y + distance.y + carry);
}

uvec2 add(uvec2 address, uint distance) { return add(address, uvec2(distance, 0)); }
uint load(uvec2 address, uint offset) { return Word(add(address, offset)).value; }
uvec2 load_pair(uvec2 address, uint offset) { return uvec2(load(address, offset), load(address, offset + 4)); }
void store(uvec2 address, uint offset, uint value) { Word(add(address, offset)).value = value; }

void store_pair(uvec2 address, uint offset, uvec2 value) {
    store(address, offset, value.x);
    store(address, offset + 4, value.y);
}

void copy(uvec2 source, uvec2 target, uint bytes) {
    for (uint offset = 0; offset + 4 <= bytes; offset += 4) store(target, offset, load(source, offset));
}

// As `Table::find` in vkreplay-spirv.
uvec2 relocated(uvec2 root, uvec2 address) {
    uvec2 entry = Entry(add(root, (address.y & 0xFFFF) * 8)).value;
    for (int shift = 24; shift >= 0 && (entry.x & 1) != 0; shift -= 8)
        entry = Entry(add(entry ^ uvec2(1, 0), (address.x >> shift & 0xFF) * 8)).value;
    return add(address, entry);
}

// As `Groups` in groups.rs. A handle that is not there stays as it is, which suits the null handle.
void replace_handle(Destination to, uvec2 source, uvec2 target) {
    uint hash = 0;
    for (uint offset = 0; offset < HANDLE_BYTES; offset += 4) hash = (hash ^ load(source, offset)) * 0x9E3779B1u;
    for (uint slot = hash >> 8;; slot++) {
        uvec2 group = add(to.groups, (slot & to.last_group) * GROUP_BYTES);
        if (load(group, 2 * HANDLE_BYTES) == 0) return;
        uint difference = 0;
        for (uint offset = 0; offset < HANDLE_BYTES; offset += 4) difference |= load(group, offset) ^ load(source, offset);
        if (difference == 0) {
            copy(add(group, HANDLE_BYTES), target, HANDLE_BYTES);
            return;
        }
    }
}

void instance(Job job, uint index) {
    if (index >= job.size) return;
    uvec2 source = add(job.source, index * INSTANCE_BYTES), target = add(job.target, index * INSTANCE_BYTES);
    if (job.kind == INSTANCE_POINTERS) source = relocated(job.buffers, load_pair(job.source, index * 8));
    copy(source, target, INSTANCE_BYTES - 8);
    store_pair(target, INSTANCE_BYTES - 8, relocated(job.table, load_pair(source, INSTANCE_BYTES - 8)));
}

uint padded(uint bytes) { return (bytes + HANDLE_BYTES - 1) / HANDLE_BYTES * HANDLE_BYTES; }

// With a stride of zero there is one record.
uint records(uint size, uint stride) { return size == 0 ? 0 : stride == 0 ? 1 : (size - 1) / stride + 1; }

void record(Destination to, uvec2 table, uint size, uint stride, uint index) {
    uint bytes = min(size - index * stride, stride == 0 ? MOST_RECORD_BYTES : stride);
    uvec2 source = add(table, index * stride), target = add(to.target, index * padded(stride));
    copy(source, target, bytes);
    if (bytes >= HANDLE_BYTES) replace_handle(to, source, target);
}

// One region of the VkTraceRaysIndirectCommand2KHR at `command`, for the one at `translated`. The first has no stride.
// `job.size` is the room at the target. This invocation takes every `step`th record from `first` on.
void indirect_records(Job job, Destination to, uvec2 command, uvec2 translated, uint region, uint first, uint step) {
    uint place = region == 0 ? 0 : 24 * region - 8;
    uvec2 source = load_pair(command, place);
    uint size = source == uvec2(0) ? 0 : load(command, place + 8);
    uint stride = region == 0 ? 0 : load(command, place + 16);
    uint room = stride == 0 ? MOST_RECORD_BYTES : job.size / padded(stride) * stride;
    if (stride != 0 && size > room) job.overflowed = 1;
    size = min(size, room);
    source = relocated(job.buffers, source);
    for (uint index = first; index < records(size, stride); index += step) record(to, source, size, stride, index);
    if (first != 0) return;
    store_pair(translated, place, size == 0 ? uvec2(0) : to.target);
    store_pair(translated, place + 8, uvec2(stride == 0 ? padded(size) : records(size, stride) * padded(stride), 0));
    if (region != 0) store_pair(translated, place + 16, uvec2(padded(stride), 0));
    else copy(add(command, LAUNCH_SIZE_OFFSET), add(translated, LAUNCH_SIZE_OFFSET), 12);
}

// A stream may end long before its most sequences, so the count is read first.
uint sequences(Stream stream) {
    return stream.count == uvec2(0) ? stream.most_sequences : min(load(stream.count, 0), stream.most_sequences);
}

void sequence(Job job, Stream stream, uint index) {
    uint start = index * stream.stride, bytes = min(stream.size - start, stream.stride);
    uvec2 source = add(stream.source, start), target = add(stream.target, start);
    copy(source, target, bytes);
    for (uint nth = 0; nth < stream.place_count; nth++) {
        uint place = stream.places[nth];
        if (place < bytes && bytes - place >= 8) store_pair(target, place, relocated(job.buffers, load_pair(source, place)));
    }
}

// Each stream starts at another workgroup, so that many short ones are shared out too.
void streams(Job job, uint invocation, uint invocations) {
    uvec2 list = load_pair(job.source, 0);
    for (uint nth = 0, listed = load(job.source, 8); nth < listed; nth++) {
        Stream stream = Stream(load_pair(list, nth * 8));
        uint count = sequences(stream), first = (invocation + nth * gl_WorkGroupSize.x) % invocations;
        for (uint index = first; index < count; index += invocations) sequence(job, stream, index);
    }
}

// A workgroup takes a sequence.
void rays(Job job) {
    Stream stream = Stream(job.source);
    for (uint index = gl_WorkGroupID.x, count = sequences(stream); index < count; index += gl_NumWorkGroups.x) {
        uvec2 source = add(stream.source, index * stream.stride), target = add(stream.target, index * stream.stride);
        Destination to = Destination(job.target, job.table, job.last_group);
        if (job.kind == CHOSEN_RAYS) {
            uvec2 member = add(job.table, min(load(source, job.region), job.last_group - 1) * MEMBER_BYTES);
            to.groups = load_pair(member, 0);
            to.last_group = load(member, 8);
            if (to.groups == uvec2(0)) continue;
        }
        for (uint region = 0; region < 4; region++) {
            to.target = add(job.target, (4 * index + region) * job.size);
            uvec2 command = add(source, job.stride), translated = add(target, job.stride);
            indirect_records(job, to, command, translated, region, gl_LocalInvocationID.x, gl_WorkGroupSize.x);
        }
    }
}

void main() {
    Job job = Job(add(uvec2(JOBS_LOW, JOBS_HIGH), (gl_WorkGroupID.z << 8 | gl_WorkGroupID.y) * JOB_BYTES));
    // This adds zero, but no compiler can know that: see `LoadThroughDivergentAddresses` in workarounds.rs.
    job = Job(add(uvec2(job), (job.kind >> 8) * gl_LocalInvocationID.x));
    uint index = gl_GlobalInvocationID.x, invocations = gl_NumWorkGroups.x * gl_WorkGroupSize.x;
    Destination to = Destination(job.target, job.table, job.last_group);
    if (job.kind == STREAMS) streams(job, index, invocations);
    else if (job.kind == RAYS || job.kind == CHOSEN_RAYS) rays(job);
    else if (job.kind == INDIRECT_RECORDS) indirect_records(job, to, job.source, job.command, job.region, index, invocations);
    else if (job.kind != RECORDS) instance(job, index);
    else if (index < records(job.size, job.stride)) record(to, job.source, job.size, job.stride, index);
}
