//! The driver's own report of why it has lost a device (`VK_EXT_device_fault`).

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::schema::EnumId;

use crate::driver::{Driver, text};
use crate::pass::Outgoing;
use crate::setup::DevicePlan;

const EXTENSION: &str = "VK_EXT_device_fault";
const FEATURE: &str = "deviceFault";
/// Of addresses, and of the vendor's codes.
const MOST_ENTRIES: usize = 16;

pub fn enable(plan: &mut DevicePlan<'_>) {
    if plan.real.offers(EXTENSION) && plan.fit.offer.has_feature(FEATURE) {
        plan.enable(EXTENSION);
        plan.enable_feature(FEATURE);
    }
}

/// A line for each part of the report. The device must be lost.
pub fn report(driver: &Driver) -> Vec<String> {
    if !driver.has(EXTENSION) || driver.table.get(Command::GetDeviceFaultInfoEXT).is_none() {
        return Vec::new();
    }
    let mut addresses = [vk::DeviceFaultAddressInfoEXT::default(); MOST_ENTRIES];
    let mut codes = [vk::DeviceFaultVendorInfoEXT::default(); MOST_ENTRIES];
    let room = MOST_ENTRIES as u32;
    let mut counts = vk::DeviceFaultCountsEXT::default().address_info_count(room).vendor_info_count(room);
    let mut info = vk::DeviceFaultInfoEXT {
        p_address_infos: addresses.as_mut_ptr(),
        p_vendor_infos: codes.as_mut_ptr(),
        ..Default::default()
    };
    if driver.get_device_fault_info_ext(&mut counts, &mut info).is_err() {
        return Vec::new();
    }
    let addresses = addresses.iter().take(counts.address_info_count as usize).map(|it| {
        let ty = EnumId::DeviceFaultAddressTypeKHR.enumerant(it.address_type.as_raw().into());
        let ty = ty.map_or("a fault", |enumerant| enumerant.name);
        format!("{ty} at {:#x}, to within {:#x} bytes", it.reported_address, it.address_precision)
    });
    let codes = codes.iter().take(counts.vendor_info_count as usize).map(|it| {
        format!("{} (code {:#x}, data {:#x})", text(&it.description), it.vendor_fault_code, it.vendor_fault_data)
    });
    let lines = [text(&info.description)].into_iter().filter(|line| !line.is_empty()).chain(addresses).chain(codes);
    lines.map(|line| format!("the driver reports: {}", line.escape_debug())).collect()
}
