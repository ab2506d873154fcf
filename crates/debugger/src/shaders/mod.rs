//! A trace's shaders: finding them, reading their interfaces, and putting others in their place.

mod blocks;
mod code;
mod fit;
mod interface;
mod replace;

pub use blocks::members;
pub use code::{Code, Saved, Shaders, Stage, save_all};
pub use interface::{Interface, Variable};
pub use replace::{FOLDER_VARIABLE, Replacements};
