//! Where each captured address is now.

use std::collections::{HashMap, HashSet};

use ash::vk;
use vkreplay_spirv::Roots;
use vkreplay_spirv::table::Change;
use vkreplay_state::ranges::{RangeSet, common, sized};

use super::tables::Tables;
use crate::Result;
use crate::buffers::{Buffer, Buffers};
use crate::driver::Driver;
use crate::pass::{Below, Outgoing};

#[derive(Default)]
pub struct Space {
    pub keeps_addresses: bool,
    /// The buffers for which the captured address was asked.
    pub kept: HashSet<vk::Buffer>,
    /// With their captured addresses.
    pub buffers: Buffers,
    /// How far each buffer has moved.
    distances: HashMap<vk::Buffer, u64>,
    /// The program's buffer of each acceleration structure whose address is not yet known.
    pub new_structures: HashMap<vk::AccelerationStructureKHR, vk::Buffer>,
    /// The captured addresses of the structures in each buffer. They outlast their handles, as the structures do.
    structure_addresses: HashMap<vk::Buffer, HashSet<u64>>,
    /// By captured address, the buffers that have a structure there and how far it has moved, the newest last.
    structures: HashMap<u64, Vec<(vk::Buffer, u64)>>,
    /// Made when the first shader needs them.
    tables: Option<Tables>,
}

impl Space {
    pub fn new(keeps_addresses: bool) -> Self {
        Self { keeps_addresses, ..Self::default() }
    }

    /// The address just past a buffer counts as that buffer's, unless it is another's.
    pub fn real(&self, captured: u64) -> Option<u64> {
        let last_byte = captured.checked_sub(1)?;
        let buffer = self.buffers.at(captured).or_else(|| self.buffers.at(last_byte))?;
        Some(captured.wrapping_add(*self.distances.get(&buffer.handle)?))
    }

    pub fn real_structure(&self, captured: u64) -> Option<u64> {
        Some(captured.wrapping_add(self.structures.get(&captured)?.last()?.1))
    }

    pub fn roots(&mut self, driver: &Driver) -> Result<Roots> {
        if let Some(tables) = &self.tables {
            return Ok(tables.roots);
        }
        let roots = self.tables.insert(Tables::new(driver)?).roots;
        let mut buffers: Vec<Buffer> = self.buffers.all().copied().collect();
        buffers.sort_by_key(|buffer| buffer.serial);
        buffers.iter().try_for_each(|buffer| self.enter_buffer(buffer, driver))?;
        let structures: Vec<u64> = self.structures.keys().copied().collect();
        structures.into_iter().try_for_each(|captured| self.enter_structure(captured, driver))?;
        Ok(roots)
    }

    fn enter_buffer(&mut self, buffer: &Buffer, driver: &Driver) -> Result<()> {
        let (Some(tables), Some(distance)) = (&mut self.tables, self.distances.get(&buffer.handle)) else {
            return Ok(());
        };
        tables.apply(tables.roots.buffers, buffer.addresses(), Change::Enter(*distance), driver)
    }

    fn enter_structure(&mut self, captured: u64, driver: &Driver) -> Result<()> {
        let Some(tables) = &mut self.tables else { return Ok(()) };
        let newest = self.structures.get(&captured).and_then(|structures| structures.last());
        let change = newest.map_or(Change::Erase, |(_, distance)| Change::Enter(*distance));
        tables.apply(tables.roots.structures, sized(captured, 1), change, driver)
    }

    pub fn add_buffer(&mut self, handle: vk::Buffer, captured: u64, below: &mut Below<'_>) -> Result<()> {
        if self.distances.contains_key(&handle) {
            return Ok(());
        }
        let Some(buffer) = self.buffers.set_address(handle, captured) else { return Ok(()) };
        let real = below.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(handle))?;
        let distance = real.wrapping_sub(captured);
        if self.kept.contains(&handle) {
            if distance != 0 {
                return Err(super::capture_replay::not_given());
            }
            below.report.count("buffers kept at their captured addresses", 1);
        }
        self.distances.insert(handle, distance);
        self.enter_buffer(&buffer, below.driver())
    }

    /// What an aliasing buffer still covers is never out of the table, not even for a moment.
    pub fn remove_buffer(&mut self, gone: &Buffer, driver: &Driver) -> Result<()> {
        self.kept.remove(&gone.handle);
        self.remove_structures(gone.handle, driver)?;
        let (Some(distance), Some(tables)) = (self.distances.remove(&gone.handle), &mut self.tables) else {
            return Ok(());
        };
        let (root, range) = (tables.roots.buffers, gone.addresses());
        let covered = |other: &Buffer| Some((common(&other.addresses(), &range)?, *self.distances.get(&other.handle)?));
        let mut aliases: Vec<_> = self.buffers.overlapping(range.clone()).filter_map(covered).collect();
        aliases.sort_by_key(|(part, _)| part.start);
        let still_used = RangeSet::from_iter(aliases.iter().map(|(part, _)| part.clone()));
        for (part, own_distance) in aliases.into_iter().filter(|(_, own_distance)| *own_distance != distance) {
            tables.apply(root, part, Change::Enter(own_distance), driver)?;
        }
        still_used.gaps(&range).try_for_each(|gap| tables.apply(root, gap, Change::Erase, driver))
    }

    pub fn add_structure(
        &mut self,
        handle: vk::AccelerationStructureKHR,
        captured: u64,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Some(buffer) = self.new_structures.remove(&handle) else { return Ok(()) };
        let info = vk::AccelerationStructureDeviceAddressInfoKHR::default().acceleration_structure(handle);
        let real = below.get_acceleration_structure_device_address_khr(&info)?;
        self.structure_addresses.entry(buffer).or_default().insert(captured);
        let holders = self.structures.entry(captured).or_default();
        holders.retain(|(other, _)| *other != buffer);
        holders.push((buffer, real.wrapping_sub(captured)));
        self.enter_structure(captured, below.driver())
    }

    fn remove_structures(&mut self, buffer: vk::Buffer, driver: &Driver) -> Result<()> {
        for captured in self.structure_addresses.remove(&buffer).unwrap_or_default() {
            let others = self.structures.entry(captured).or_default();
            others.retain(|(other, _)| *other != buffer);
            if others.is_empty() {
                self.structures.remove(&captured);
            }
            self.enter_structure(captured, driver)?;
        }
        Ok(())
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) {
        if let Some(tables) = self.tables.take() {
            tables.destroy(driver);
        }
    }
}
