//! What an acceleration structure was built from. Its own bytes mean nothing to another process.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::{Id, Value};

pub const INSTANCE_BYTES: u64 = size_of::<vk::AccelerationStructureInstanceKHR>() as u64;

/// One for each build of a command; `None` where it cannot be repeated.
pub type Builds = Vec<Option<Arc<Build>>>;

pub struct Build {
    pub ty: vk::AccelerationStructureTypeKHR,
    pub flags: vk::BuildAccelerationStructureFlagsKHR,
    pub geometries: Vec<Geometry>,
}

#[derive(Default)]
pub struct Geometry {
    pub ty: vk::GeometryTypeKHR,
    pub flags: vk::GeometryFlagsKHR,
    pub vertex_format: vk::Format,
    pub stride: u64,
    pub max_vertex: u32,
    pub index_type: vk::IndexType,
    pub is_pointers: bool,
    /// Its byte offsets are zero: they are added to the inputs' addresses.
    pub range: vk::AccelerationStructureBuildRangeInfoKHR,
    /// The vertices, boxes or instances; the indices; the transform.
    pub inputs: [Input; 3],
    /// The buffers that an array of pointers may lead into.
    pub pointees: Vec<Input>,
}

#[derive(Default)]
pub struct Input {
    pub address: u64,
    pub size: u64,
    /// A buffer's handle and the offset of a copy that the device made just before the build. The copy is kept for as
    /// long as the handle is shared.
    pub copy: Option<(Arc<u64>, u64)>,
}

impl Input {
    fn new(address: Value<'_>, offset: u64, size: u64) -> Self {
        match address.bool() {
            true => Self { address: address.u64().wrapping_add(offset), size, copy: None },
            false => Self::default(),
        }
    }
}

impl Build {
    pub fn has_its_inputs(&self) -> bool {
        let used = self.geometries.iter().filter(|geometry| geometry.range.primitive_count > 0);
        used.flat_map(|geometry| &geometry.inputs).all(|input| input.size == 0 || input.copy.is_some())
    }

    /// From a `VkAccelerationStructureBuildGeometryInfoKHR` and its ranges.
    pub fn parse(info: Value<'_>, ranges: Value<'_>) -> Option<Self> {
        let geometries = info.get("pGeometries").iter().chain(info.get("ppGeometries").iter());
        Some(Self {
            ty: vk::AccelerationStructureTypeKHR::from_raw(info.get("type").i32()),
            flags: vk::BuildAccelerationStructureFlagsKHR::from_raw(info.get("flags").u32()),
            geometries: geometries.zip(ranges.iter()).map(Geometry::parse).collect::<Option<_>>()?,
        })
    }
}

impl Geometry {
    fn parse((geometry, range): (Value<'_>, Value<'_>)) -> Option<Self> {
        let (count, offset) = (range.get("primitiveCount").u64(), range.get("primitiveOffset").u64());
        let mut parsed = Self {
            ty: vk::GeometryTypeKHR::from_raw(geometry.get("geometryType").i32()),
            flags: vk::GeometryFlagsKHR::from_raw(geometry.get("flags").u32()),
            range: vk::AccelerationStructureBuildRangeInfoKHR::default().primitive_count(count as u32),
            ..Self::default()
        };
        match parsed.ty {
            vk::GeometryTypeKHR::TRIANGLES => parsed.read_triangles(geometry.get("triangles"), range),
            vk::GeometryTypeKHR::AABBS => {
                let boxes = geometry.get("aabbs");
                parsed.stride = boxes.get("stride").u64();
                let size = count.saturating_mul(parsed.stride).max(size_of::<vk::AabbPositionsKHR>() as u64);
                parsed.inputs[0] = Input::new(boxes.get("data"), offset, size);
            }
            vk::GeometryTypeKHR::INSTANCES => {
                let instances = geometry.get("instances");
                parsed.is_pointers = instances.get("arrayOfPointers").bool();
                let size = count * if parsed.is_pointers { 8 } else { INSTANCE_BYTES };
                parsed.inputs[0] = Input::new(instances.get("data"), offset, size);
            }
            _ => return None,
        }
        Some(parsed)
    }

    fn read_triangles(&mut self, triangles: Value<'_>, range: Value<'_>) {
        /// The widest vertex format, for a stride that is shorter.
        const VERTEX_BYTES: u64 = 32;
        let (offset, first) = (range.get("primitiveOffset").u64(), range.get("firstVertex").u64());
        let corners = 3 * u64::from(self.range.primitive_count);
        self.vertex_format = vk::Format::from_raw(triangles.get("vertexFormat").i32());
        (self.stride, self.max_vertex) = (triangles.get("vertexStride").u64(), triangles.get("maxVertex").u32());
        self.index_type = vk::IndexType::from_raw(triangles.get("indexType").i32());
        let (vertices, stride) = (triangles.get("vertexData"), self.stride);
        let bytes = |count: u64| count.saturating_mul(stride).max(VERTEX_BYTES);
        if self.index_type == vk::IndexType::NONE_KHR {
            self.inputs[0] = Input::new(vertices, offset.wrapping_add(first.wrapping_mul(stride)), bytes(corners));
        } else {
            let index_bytes = if self.index_type == vk::IndexType::UINT16 { 2 } else { 4 };
            self.range.first_vertex = first as u32;
            self.inputs[0] = Input::new(vertices, 0, bytes(first + u64::from(self.max_vertex) + 1));
            self.inputs[1] = Input::new(triangles.get("indexData"), offset, corners * index_bytes);
        }
        let transform_bytes = size_of::<vk::TransformMatrixKHR>() as u64;
        self.inputs[2] =
            Input::new(triangles.get("transformData"), range.get("transformOffset").u64(), transform_bytes);
    }

    /// The geometry with its inputs at these addresses, and its instances in a row.
    pub fn at(&self, addresses: [u64; 3]) -> vk::AccelerationStructureGeometryKHR<'static> {
        let [data, indices, transform] =
            addresses.map(|device_address| vk::DeviceOrHostAddressConstKHR { device_address });
        let mut geometry = vk::AccelerationStructureGeometryDataKHR::default();
        match self.ty {
            vk::GeometryTypeKHR::TRIANGLES => {
                geometry.triangles = vk::AccelerationStructureGeometryTrianglesDataKHR::default()
                    .vertex_format(self.vertex_format)
                    .vertex_data(data)
                    .vertex_stride(self.stride)
                    .max_vertex(self.max_vertex)
                    .index_type(self.index_type)
                    .index_data(indices)
                    .transform_data(transform);
            }
            vk::GeometryTypeKHR::AABBS => {
                geometry.aabbs =
                    vk::AccelerationStructureGeometryAabbsDataKHR::default().data(data).stride(self.stride);
            }
            _ => {
                let instances = vk::AccelerationStructureGeometryInstancesDataKHR::default();
                geometry.instances = instances.data(data);
            }
        }
        vk::AccelerationStructureGeometryKHR::default().geometry_type(self.ty).geometry(geometry).flags(self.flags)
    }
}

/// Carries builds from the thread that records them to the tracker, which meets the same commands in the same order.
#[derive(Clone, Default)]
pub struct BuildMail(Arc<Mutex<FxHashMap<Id, VecDeque<Builds>>>>);

impl BuildMail {
    pub fn send(&self, command_buffer: Id, builds: Builds) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(command_buffer).or_default().push_back(builds);
    }

    pub fn receive(&self, command_buffer: Id) -> Builds {
        let mut boxes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        boxes.get_mut(&command_buffer).and_then(VecDeque::pop_front).unwrap_or_default()
    }
}
