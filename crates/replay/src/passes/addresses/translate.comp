#version 450
// Copies instances or the records of a binding table, with their addresses and group handles made anew.
// `scripts/build-shaders` compiles this into generated/. The first workgroup's Y and Z choose the job.
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_buffer_reference_uvec2 : require
layout(local_size_x = 64) in;

layout(constant_id = 0) const uint JOBS_LOW = 0;
layout(constant_id = 1) const uint JOBS_HIGH = 0;

const uint INSTANCES = 0, INSTANCE_POINTERS = 1, RECORDS = 2, INDIRECT_RECORDS = 3;
const uint JOB_BYTES = 64, INSTANCE_BYTES = 64, HANDLE_BYTES = 32, GROUP_BYTES = 128, MOST_RECORD_BYTES = 4096;
const uint LAUNCH_SIZE_OFFSET = 88;

layout(buffer_reference, buffer_reference_align = 4) buffer Word { uint value; };
layout(buffer_reference, buffer_reference_align = 8) buffer Entry { uvec2 value; };
// As `Job` in kernel.rs.
layout(buffer_reference, buffer_reference_align = 8) buffer Job {
    uvec2 source, target, table, buffers, command;
    uint kind, size, stride, last_group, region, overflowed;
};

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
void replace_handle(Job job, uvec2 source, uvec2 target) {
    uint hash = 0;
    for (uint offset = 0; offset < HANDLE_BYTES; offset += 4) hash = (hash ^ load(source, offset)) * 0x9E3779B1u;
    for (uint slot = hash >> 8;; slot++) {
        uvec2 group = add(job.table, (slot & job.last_group) * GROUP_BYTES);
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
void record(Job job, uvec2 source, uint size, uint stride, uint index) {
    if (size == 0 || index > (stride == 0 ? 0 : (size - 1) / stride)) return;
    uint bytes = min(size - index * stride, stride == 0 ? MOST_RECORD_BYTES : stride);
    uvec2 from = add(source, index * stride), to = add(job.target, index * padded(stride));
    copy(from, to, bytes);
    if (bytes >= HANDLE_BYTES) replace_handle(job, from, to);
}

// One region of a VkTraceRaysIndirectCommand2KHR. The first has no stride. `job.size` is the room at the target.
void indirect_record(Job job, uint index) {
    uint place = job.region == 0 ? 0 : 24 * job.region - 8;
    uvec2 source = load_pair(job.source, place);
    uint size = source == uvec2(0) ? 0 : load(job.source, place + 8);
    uint stride = job.region == 0 ? 0 : load(job.source, place + 16);
    uint room = stride == 0 ? MOST_RECORD_BYTES : job.size / padded(stride) * stride;
    if (stride != 0 && size > room) job.overflowed = 1;
    size = min(size, room);
    record(job, relocated(job.buffers, source), size, stride, index);
    if (index != 0) return;
    store_pair(job.command, place, size == 0 ? uvec2(0) : job.target);
    store_pair(job.command, place + 8, uvec2(stride == 0 ? padded(size) : (size + stride - 1) / stride * padded(stride), 0));
    if (job.region != 0) store_pair(job.command, place + 16, uvec2(padded(stride), 0));
    else copy(add(job.source, LAUNCH_SIZE_OFFSET), add(job.command, LAUNCH_SIZE_OFFSET), 12);
}

void main() {
    Job job = Job(add(uvec2(JOBS_LOW, JOBS_HIGH), (gl_WorkGroupID.z << 8 | gl_WorkGroupID.y) * JOB_BYTES));
    uint index = gl_GlobalInvocationID.x;
    if (job.kind == INDIRECT_RECORDS) indirect_record(job, index);
    else if (job.kind == RECORDS) record(job, job.source, job.size, job.stride, index);
    else instance(job, index);
}
