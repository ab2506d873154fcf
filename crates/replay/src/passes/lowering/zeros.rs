//! A buffer of zeros, which stands in for null vertex and index buffers.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::Result;
use crate::driver::Driver;
use crate::host_buffer::HostBuffer;

const BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Zeros(Option<HostBuffer>);

impl Zeros {
    fn buffer(&mut self, driver: &Driver) -> Result<u64> {
        if self.0.is_none() {
            let usage = vk::BufferUsageFlags::VERTEX_BUFFER | vk::BufferUsageFlags::INDEX_BUFFER;
            self.0.insert(HostBuffer::new(driver, BYTES, usage)?).bytes().fill(0);
        }
        Ok(self.0.as_ref().map_or(0, |zeros| zeros.buffer.as_raw()))
    }

    /// Replaces the null buffers of a command that binds vertices or indices, and says whether there were any.
    ///
    /// # Safety
    /// As [`Pass::call`](crate::pass::Pass::call).
    pub unsafe fn replace(&mut self, command: Command, args: &mut Args, driver: &Driver) -> Result<bool> {
        let mut replaced = false;
        match command {
            Command::CmdBindVertexBuffers | Command::CmdBindVertexBuffers2 => {
                // SAFETY: these are the buffers and, in the newer command only, the sizes.
                let [buffers, sizes] =
                    [3, 5].map(|slot| unsafe { raw::slice_mut(args[slot] as *const u64, args[2] as u32) });
                for (index, buffer) in buffers.iter_mut().enumerate().filter(|(_, buffer)| **buffer == 0) {
                    (*buffer, replaced) = (self.buffer(driver)?, true);
                    sizes.get_mut(index).into_iter().for_each(|size| *size = BYTES);
                }
            }
            Command::CmdBindIndexBuffer if args[1] == 0 => (args[1], replaced) = (self.buffer(driver)?, true),
            Command::CmdBindIndexBuffer2 if args[1] == 0 => {
                (args[1], args[3], replaced) = (self.buffer(driver)?, BYTES, true)
            }
            _ => {}
        }
        Ok(replaced)
    }

    /// # Safety
    /// The device must be idle.
    pub unsafe fn destroy(&mut self, driver: &Driver) {
        self.0.take().into_iter().for_each(|zeros| zeros.destroy(driver));
    }
}
