//! Which commands count as a draw.

use std::sync::LazyLock;

use ash::vk::PipelineBindPoint as Point;
use vkreplay_formats::Command;
use vkreplay_formats::schema::COMMANDS;

/// The bind point of a draw, a dispatch or a ray trace. Each such command counts once, however many draws it makes.
pub fn draw_bind_point(command: Command) -> Option<Point> {
    const PREFIXES: [(&str, Point); 4] = [
        ("vkCmdDraw", Point::GRAPHICS),
        ("vkCmdDispatch", Point::COMPUTE),
        ("vkCmdTraceRays", Point::RAY_TRACING_KHR),
        ("vkCmdSubpassShading", Point::SUBPASS_SHADING_HUAWEI),
    ];
    static POINTS: LazyLock<Vec<Option<Point>>> = LazyLock::new(|| {
        let point = |name: &str| PREFIXES.iter().find(|(prefix, _)| name.starts_with(prefix)).map(|(_, point)| *point);
        COMMANDS.iter().map(|def| point(def.name)).collect()
    });
    POINTS[command as usize]
}
