//! Calling Vulkan by [`Command`], with the arguments in a row of slots.

use std::ffi::{CStr, CString};

use crate::schema::{COMMANDS, Command, Level};

/// Any Vulkan function. It is cast to its real type before it is called.
pub type Function = unsafe extern "system" fn();

/// A call's arguments in the order of its prototype, each widened with zeros to 64 bits.
pub type Args = [u64; 20];

/// An argument or return value that fits a slot.
pub trait Slot {
    fn from_slot(slot: u64) -> Self;
    fn into_slot(self) -> u64;
}

macro_rules! slots {
    ($($ty:ty: $from:expr, $into:expr;)*) => {$(
        impl Slot for $ty {
            #[inline(always)]
            fn from_slot(slot: u64) -> Self {
                $from(slot)
            }

            #[inline(always)]
            fn into_slot(self) -> u64 {
                $into(self)
            }
        }
    )*};
}

slots! {
    (): |_| (), |()| 0;
    u16: |slot| slot as u16, u64::from;
    u32: |slot| slot as u32, u64::from;
    u64: u64::from, u64::from;
    usize: |slot| slot as usize, |value| value as u64;
    f32: |slot| f32::from_bits(slot as u32), |value: f32| value.to_bits().into();
}

/// Fills the slots from the front.
pub fn args(given: &[u64]) -> Args {
    let mut args = Args::default();
    args[..given.len()].copy_from_slice(given);
    args
}

/// A `VkResult` as a return value.
pub fn returned(result: ash::vk::Result) -> u64 {
    (result.as_raw() as u32).into()
}

/// The slot for a pointer argument.
pub fn pointer<T: ?Sized>(pointer: *const T) -> u64 {
    pointer.cast::<u8>() as u64
}

/// The slot for a pointer argument that the driver writes through.
pub fn pointer_mut<T: ?Sized>(pointer: *mut T) -> u64 {
    pointer.cast::<u8>() as u64
}

/// Calls `function` and gives its return value as a slot.
///
/// # Safety
/// `function` must implement `command`, and `args` must be valid for it.
#[inline]
pub unsafe fn call(command: Command, function: Function, args: &Args) -> u64 {
    // SAFETY: the signature is the registry's for this command; the caller vouches for the rest.
    unsafe { crate::generated::thunks::call(command.def().signature, function, args) }
}

/// The functions of one instance or device, each under whichever name it has there.
pub struct Table([Option<Function>; Command::COUNT]);

impl Table {
    /// Looks up the commands of one level. An extension's name is preferred unless `api_version` has the command in core.
    pub fn load(level: Level, api_version: u32, mut look_up: impl FnMut(&CStr) -> Option<Function>) -> Self {
        let minor = ash::vk::api_version_minor(api_version);
        let functions = COMMANDS.each_ref().map(|def| {
            let core = def.providers.iter().find_map(|name| name.strip_prefix("VK_VERSION_1_")?.parse::<u32>().ok());
            let mut names = [&[def.name], def.aliases].concat();
            if core.is_some_and(|core| core > minor) {
                names.rotate_left(1);
            }
            names.into_iter().filter(|_| def.level == level).find_map(|name| look_up(&CString::new(name).ok()?))
        });
        Self(functions)
    }

    #[inline(always)]
    pub fn get(&self, command: Command) -> Option<Function> {
        self.0[command as usize]
    }

    /// Looks up a name or any of its aliases, in the form that `ash`'s loaders take.
    pub fn by_name(&self, name: &CStr) -> *const std::ffi::c_void {
        let function = name.to_str().ok().and_then(Command::named).and_then(|command| self.get(command));
        function.map_or(std::ptr::null(), |function| function as *const _)
    }

    /// Calls a command, or gives `None` where the driver lacks it.
    ///
    /// # Safety
    /// `args` must be valid for the command.
    #[inline]
    pub unsafe fn call(&self, command: Command, args: &Args) -> Option<u64> {
        // SAFETY: the table holds this command's function, and the caller vouches for the arguments.
        self.get(command).map(|function| unsafe { call(command, function, args) })
    }
}
