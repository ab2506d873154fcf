//! A buffer of zeros, which is bound in place of null vertex and index buffers.

use ash::vk::{self, Handle};

use crate::Result;
use crate::driver::Driver;
use crate::host_buffer::HostBuffer;
use crate::pass::Call;

const BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Zeros(Option<HostBuffer>);

impl Zeros {
    fn buffer(&mut self, driver: &Driver) -> Result<vk::Buffer> {
        if let Some(zeros) = &self.0 {
            return Ok(zeros.buffer);
        }
        let usage = vk::BufferUsageFlags::VERTEX_BUFFER | vk::BufferUsageFlags::INDEX_BUFFER;
        let zeros = self.0.insert(HostBuffer::new(driver, BYTES, usage)?);
        zeros.bytes().fill(0);
        Ok(zeros.buffer)
    }

    /// Replaces the null buffers of a command that binds vertices or indices, and says whether there were any.
    pub fn replace_nulls(&mut self, call: Call<'_>, driver: &Driver) -> Result<bool> {
        let (buffers, sizes) = match call {
            Call::CmdBindVertexBuffers(call) => (call.buffers(), None),
            Call::CmdBindVertexBuffers2(call) => (call.buffers(), Some(call.sizes())),
            Call::CmdBindIndexBuffer(call) if call.buffer().is_null() => {
                call.set_buffer(self.buffer(driver)?);
                return Ok(true);
            }
            Call::CmdBindIndexBuffer2(call) if call.buffer().is_null() => {
                call.set_buffer(self.buffer(driver)?);
                call.set_size(BYTES);
                return Ok(true);
            }
            _ => return Ok(false),
        };
        let mut replaced = false;
        for index in (0..buffers.len()).filter(|index| buffers.at(*index).is_null()) {
            buffers.set(index, self.buffer(driver)?);
            sizes.inspect(|sizes| sizes.set(index, BYTES));
            replaced = true;
        }
        Ok(replaced)
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) {
        self.0.take().into_iter().for_each(|zeros| zeros.destroy(driver));
    }
}
