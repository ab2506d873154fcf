//! All that the size of a build depends on.

use ash::vk;
use vkreplay_formats::typed::{Recorded, view};

use crate::Result;
use crate::pass::{Below, Outgoing};

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Geometry {
    ty: vk::GeometryTypeKHR,
    flags: vk::GeometryFlagsKHR,
    primitives: u32,
    stride: u64,
    vertex_format: vk::Format,
    max_vertex: u32,
    index_type: vk::IndexType,
    has_transform: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Shape {
    ty: vk::AccelerationStructureTypeKHR,
    flags: vk::BuildAccelerationStructureFlagsKHR,
    geometries: Vec<Geometry>,
}

impl Shape {
    /// `counts` has the primitives of each geometry.
    pub fn of<S: Recorded>(
        build: view::AccelerationStructureBuildGeometryInfoKHR<S>,
        counts: impl Iterator<Item = u32>,
    ) -> Self {
        let geometries = build.geometries().iter().chain(build.pp_geometries()).zip(counts).map(|(it, primitives)| {
            let plain = Geometry { ty: it.geometry_type(), flags: it.flags(), primitives, ..Geometry::default() };
            match it.triangles() {
                Some(triangles) => Geometry {
                    stride: triangles.vertex_stride(),
                    vertex_format: triangles.vertex_format(),
                    max_vertex: triangles.max_vertex(),
                    index_type: triangles.index_type(),
                    has_transform: triangles.transform_data() != 0,
                    ..plain
                },
                None => Geometry { stride: it.aabbs().map_or(0, |boxes| boxes.stride()), ..plain },
            }
        });
        Self { ty: build.ty(), flags: build.flags(), geometries: geometries.collect() }
    }

    /// The room that it takes on this device.
    pub fn size(&self, below: &mut Below<'_>) -> Result<u64> {
        let geometries = Vec::from_iter(self.geometries.iter().map(Geometry::raw));
        let counts = Vec::from_iter(self.geometries.iter().map(|geometry| geometry.primitives));
        let info = vk::AccelerationStructureBuildGeometryInfoKHR::default().ty(self.ty).flags(self.flags);
        let (on_device, mut sizes) = (vk::AccelerationStructureBuildTypeKHR::DEVICE, Default::default());
        below.get_acceleration_structure_build_sizes_khr(
            on_device,
            &info.geometries(&geometries),
            &counts,
            &mut sizes,
        )?;
        Ok(sizes.acceleration_structure_size)
    }
}

impl Geometry {
    fn raw(&self) -> vk::AccelerationStructureGeometryKHR<'static> {
        let mut data = vk::AccelerationStructureGeometryDataKHR::default();
        match self.ty {
            vk::GeometryTypeKHR::TRIANGLES => {
                // A query of sizes only looks at whether this address is null.
                let transform = vk::DeviceOrHostAddressConstKHR { device_address: 16 * u64::from(self.has_transform) };
                data.triangles = vk::AccelerationStructureGeometryTrianglesDataKHR::default()
                    .vertex_format(self.vertex_format)
                    .vertex_stride(self.stride)
                    .max_vertex(self.max_vertex)
                    .index_type(self.index_type)
                    .transform_data(transform);
            }
            vk::GeometryTypeKHR::AABBS => {
                data.aabbs = vk::AccelerationStructureGeometryAabbsDataKHR::default().stride(self.stride);
            }
            _ => data.instances = vk::AccelerationStructureGeometryInstancesDataKHR::default(),
        }
        vk::AccelerationStructureGeometryKHR::default().geometry_type(self.ty).geometry(data).flags(self.flags)
    }
}
