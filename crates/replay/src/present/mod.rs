//! Stands in for the program's window system.
//!
//! The trace's swapchains are plain images of replay's own, so the image count, the order of acquires and the window
//! system of the capture do not matter, and the driver needs no swapchain extension. An acquire or a present becomes an
//! empty submission that signals and waits as the real call did. A present also copies its image to the host or to a
//! window, if the [`Screen`] asks for that.

mod borrowed;
mod boundaries;
mod copies;
mod layouts;
mod output;
mod pass;
mod picture;
mod queues;
mod screen;
mod swapchain;
mod tracker;
mod window;
mod window_swapchain;

use ash::vk;
pub use picture::{Picture, can_show};
pub use screen::Screen;

use self::boundaries::Boundaries;
use self::layouts::Layouts;
use self::output::{Outputs, warn_of_no_window};
use self::pass::Present;
use self::queues::Queues;
use self::swapchain::Swapchains;
use crate::Result;
use crate::pass::{Pass, Structure};
use crate::setup::{DevicePlan, is_presentation};

const FRAME_BOUNDARY: &str = "VK_EXT_frame_boundary";

/// Whether this pass provides an extension, whatever the driver has.
pub fn provides(extension: &str) -> bool {
    extension == FRAME_BOUNDARY || is_presentation(extension)
}

/// Plans the pass, which goes above all of replay's others.
pub fn plan(plan: &mut DevicePlan<'_>, screen: &Screen) -> Result<Option<Box<dyn Pass>>> {
    let (presents, marks_frames) = (plan.enables("VK_KHR_swapchain"), plan.enables(FRAME_BOUNDARY));
    let layouts = Layouts::new(plan.enables("VK_KHR_shared_presentable_image"));
    plan.extensions.retain(|extension| !provides(extension));
    plan.info.any().unlink(|id| id.def().providers.iter().all(|name| provides(name)));
    let first_queue = plan.info.queue_create_infos().iter().find(|queue| queue.flags().is_empty());
    let first_family = first_queue.map(|queue| queue.queue_family_index());
    if !presents && !marks_frames {
        return Ok(None);
    }
    let mut has_windows = presents && screen.wants_windows();
    if has_windows && plan.real.instance.has("VK_KHR_surface") && plan.real.offers("VK_KHR_swapchain") {
        plan.enable("VK_KHR_swapchain");
    } else if std::mem::take(&mut has_windows) {
        warn_of_no_window("the driver has no swapchains", plan.report);
    }
    Ok(Some(Box::new(Present {
        screen: screen.clone(),
        presents,
        marks_frames,
        restricts_views: plan.real.api_version() >= vk::API_VERSION_1_1 || plan.enables("VK_KHR_maintenance2"),
        layouts,
        boundaries: (marks_frames && plan.options.pictures.is_some()).then(Boundaries::default),
        queues: Queues::new(&plan.captured.queue_families, first_family),
        swapchains: Swapchains::new(plan.fit.offer.unknown_image_usage()),
        outputs: Outputs::new(has_windows),
        copies: Default::default(),
        borrowed: Default::default(),
    })))
}
