//! What an acceleration structure was built from. Its own bytes mean nothing to another process.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use ash::vk::{self, AccelerationStructureBuildRangeInfoKHR as BuildRange};
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{List, view};
use vkreplay_formats::{Id, Value};

pub const INSTANCE_BYTES: u64 = size_of::<vk::AccelerationStructureInstanceKHR>() as u64;

/// One for each build of a command; `None` where it cannot be repeated.
pub type Builds = Vec<Option<Arc<Build>>>;

pub struct Build {
    pub ty: vk::AccelerationStructureTypeKHR,
    pub flags: vk::BuildAccelerationStructureFlagsKHR,
    pub geometries: Vec<Geometry>,
    /// What it takes on the capturing device, if that is known. A compacted copy takes less.
    pub size: Option<u64>,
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
    pub range: BuildRange,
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
    pub copy: Option<(Arc<vk::Buffer>, u64)>,
}

impl Input {
    fn new(address: u64, offset: u64, size: u64) -> Self {
        match address {
            0 => Self::default(),
            _ => Self { address: address.wrapping_add(offset), size, copy: None },
        }
    }
}

impl Build {
    pub fn has_its_inputs(&self) -> bool {
        let used = self.geometries.iter().filter(|geometry| geometry.range.primitive_count > 0);
        used.flat_map(|geometry| &geometry.inputs).all(|input| input.size == 0 || input.copy.is_some())
    }

    /// The build of these geometries, which are its own at some addresses.
    pub fn info<'a>(
        &self,
        geometries: &'a [vk::AccelerationStructureGeometryKHR<'a>],
    ) -> vk::AccelerationStructureBuildGeometryInfoKHR<'a> {
        vk::AccelerationStructureBuildGeometryInfoKHR::default().ty(self.ty).flags(self.flags).geometries(geometries)
    }

    pub fn primitive_counts(&self) -> Vec<u32> {
        self.geometries.iter().map(|geometry| geometry.range.primitive_count).collect()
    }

    pub fn parse(
        info: view::AccelerationStructureBuildGeometryInfoKHR<Value<'_>>,
        ranges: List<Value<'_>, BuildRange>,
    ) -> Option<Self> {
        let geometries = info.geometries().iter().chain(info.pp_geometries());
        let geometries = geometries.zip(ranges).map(Geometry::parse).collect::<Option<_>>()?;
        Some(Self { ty: info.ty(), flags: info.flags(), geometries, size: None })
    }
}

impl Geometry {
    fn parse((geometry, range): (view::AccelerationStructureGeometryKHR<Value<'_>>, BuildRange)) -> Option<Self> {
        let (count, offset) = (u64::from(range.primitive_count), u64::from(range.primitive_offset));
        let mut parsed = Self {
            ty: geometry.geometry_type(),
            flags: geometry.flags(),
            range: BuildRange::default().primitive_count(range.primitive_count),
            ..Self::default()
        };
        if let Some(triangles) = geometry.triangles() {
            parsed.read_triangles(triangles, range);
        } else if let Some(boxes) = geometry.aabbs() {
            parsed.stride = boxes.stride();
            let size = count.saturating_mul(parsed.stride).max(size_of::<vk::AabbPositionsKHR>() as u64);
            parsed.inputs[0] = Input::new(boxes.data(), offset, size);
        } else {
            let instances = geometry.instances()?;
            parsed.is_pointers = instances.array_of_pointers();
            let size = count * if parsed.is_pointers { 8 } else { INSTANCE_BYTES };
            parsed.inputs[0] = Input::new(instances.data(), offset, size);
        }
        Some(parsed)
    }

    fn read_triangles(
        &mut self,
        triangles: view::AccelerationStructureGeometryTrianglesDataKHR<Value<'_>>,
        range: BuildRange,
    ) {
        /// The widest vertex format, for a stride that is shorter.
        const VERTEX_BYTES: u64 = 32;
        let (offset, first) = (u64::from(range.primitive_offset), u64::from(range.first_vertex));
        let corners = 3 * u64::from(range.primitive_count);
        (self.vertex_format, self.index_type) = (triangles.vertex_format(), triangles.index_type());
        (self.stride, self.max_vertex) = (triangles.vertex_stride(), triangles.max_vertex());
        let (vertices, stride) = (triangles.vertex_data(), self.stride);
        let bytes = |count: u64| count.saturating_mul(stride).max(VERTEX_BYTES);
        if self.index_type == vk::IndexType::NONE_KHR {
            self.inputs[0] = Input::new(vertices, offset.wrapping_add(first.wrapping_mul(stride)), bytes(corners));
        } else {
            let index_bytes = if self.index_type == vk::IndexType::UINT16 { 2 } else { 4 };
            self.range.first_vertex = range.first_vertex;
            self.inputs[0] = Input::new(vertices, 0, bytes(first + u64::from(self.max_vertex) + 1));
            self.inputs[1] = Input::new(triangles.index_data(), offset, corners * index_bytes);
        }
        let transform_bytes = size_of::<vk::TransformMatrixKHR>() as u64;
        self.inputs[2] = Input::new(triangles.transform_data(), range.transform_offset.into(), transform_bytes);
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
pub struct BuildChannel(Arc<Mutex<FxHashMap<Id, VecDeque<Builds>>>>);

impl BuildChannel {
    pub fn send(&self, command_buffer: Id, builds: Builds) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(command_buffer).or_default().push_back(builds);
    }

    pub fn receive(&self, command_buffer: Id) -> Builds {
        let mut queues = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        queues.get_mut(&command_buffer).and_then(VecDeque::pop_front).unwrap_or_default()
    }
}
