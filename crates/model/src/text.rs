//! Values from a trace as text for people.

use std::borrow::Cow;
use std::fmt::{self, Display};

use ash::vk;
use vkreplay_formats::Id;
use vkreplay_formats::schema::EnumId;

/// Whether a character can move a terminal's cursor, change its state, or reorder or hide the text around it.
pub fn steers_terminal(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// Text from a trace, with what could steer a terminal written as escapes.
pub fn safe(text: &str) -> Cow<'_, str> {
    if !text.contains(steers_terminal) {
        return text.into();
    }
    let mut escaped = String::new();
    for character in text.chars() {
        match steers_terminal(character) {
            true => escaped.extend(character.escape_default()),
            false => escaped.push(character),
        }
    }
    escaped.into()
}

/// An enumerant's name, or its number where the registry has none.
pub fn enumerant(id: EnumId, value: i32) -> Cow<'static, str> {
    id.enumerant(value.into()).map_or_else(|| value.to_string().into(), |known| known.name.into())
}

/// The names of the bits that are set, and the unknown ones together in hexadecimal.
pub fn flag_names(id: EnumId, flags: u64) -> Vec<Cow<'static, str>> {
    if let Some(whole) = id.enumerant(flags as i64).filter(|_| flags != 0) {
        return vec![whole.name.into()];
    }
    let (mut names, mut unknown) = (Vec::new(), 0);
    for bit in (0..64).map(|index| 1u64 << index).filter(|bit| flags & bit != 0) {
        match id.enumerant(bit as i64) {
            Some(known) => names.push(known.name.into()),
            None => unknown |= bit,
        }
    }
    names.extend((unknown != 0).then(|| format!("{unknown:#x}").into()));
    names
}

/// Flags as C would spell them.
pub fn flags(id: EnumId, flags: u64) -> String {
    if flags == 0 { "0".to_owned() } else { flag_names(id, flags).join("|") }
}

/// An object as `Buffer#7`, `null` or `invalid`.
#[derive(Clone, Copy)]
pub struct Handle(pub vk::ObjectType, pub Id);

impl Display for Handle {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.1 {
            Id::NULL => out.write_str("null"),
            Id::INVALID => out.write_str("invalid"),
            Id(id) => write!(out, "{}#{id}", TypeName(self.0)),
        }
    }
}

/// An object type as `ImageView` or `SwapchainKHR`.
#[derive(Clone, Copy)]
pub struct TypeName(pub vk::ObjectType);

impl Display for TypeName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const VENDORS: [&str; 6] = ["KHR", "EXT", "NV", "NVX", "ARM", "INTEL"];
        let name = enumerant(EnumId::ObjectType, self.0.as_raw());
        for word in name.strip_prefix("VK_OBJECT_TYPE_").unwrap_or("OBJECT").split('_') {
            let (capitals, rest) = word.split_at(if VENDORS.contains(&word) { word.len() } else { word.len().min(1) });
            out.write_str(capitals)?;
            rest.chars().try_for_each(|letter| fmt::Write::write_char(out, letter.to_ascii_lowercase()))?;
        }
        Ok(())
    }
}

/// Bytes as two hexadecimal digits each.
#[derive(Clone, Copy)]
pub struct Hex<'a>(pub &'a [u8]);

impl Display for Hex<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_reordering_marks_become_plain_text() {
        assert_eq!(safe("a\x1b[2J\n\u{9b}\u{202e}é"), "a\\u{1b}[2J\\n\\u{9b}\\u{202e}é");
    }

    #[test]
    fn unknown_bits_and_values_are_kept_as_numbers() {
        assert_eq!(flags(EnumId::SampleCountFlagBits, 0x301), "VK_SAMPLE_COUNT_1_BIT|0x300");
        assert_eq!(enumerant(EnumId::DescriptorType, 99), "99");
        assert_eq!(Handle(vk::ObjectType::SWAPCHAIN_KHR, Id(4)).to_string(), "SwapchainKHR#4");
    }
}
