//! Which ids a call reads, makes and ends.

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::encode::Namer;
use vkreplay_formats::codec::liveness::{Fact, Facts};
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Class, Shape, Ty};
use vkreplay_formats::{Command, Id};

use crate::intercept::Call;
use crate::objects::{Objects, Scope};
use crate::owner::Owner;

/// The encoder's view of the objects, for one call.
pub struct Names<'a> {
    owner: &'a Owner,
    objects: &'a Objects,
    scope: Scope,
    command: Command,
    /// The pool or swapchain that the outputs belong to.
    parent: Id,
    /// The type of the one object that the call destroys. Objects from a pool never share a handle.
    destroyed: Option<ObjectType>,
    pub ran_out: bool,
}

impl<'a> Names<'a> {
    #[inline]
    pub fn new(owner: &'a Owner, command: Command) -> Self {
        let destroyed = command.def().destroyed().and_then(|field| match (field.ty, field.shape) {
            (Ty::Handle(ty), Shape::Inline) => Some(ty),
            _ => None,
        });
        Self {
            owner,
            objects: &owner.capture.objects,
            scope: owner.scope,
            command,
            parent: Id::NULL,
            destroyed,
            ran_out: false,
        }
    }

    /// Finds whose the outputs are.
    ///
    /// # Safety
    /// `args` must be those of the command, which has returned `result`.
    #[inline]
    pub unsafe fn adopt(&mut self, args: &Args, result: u64) {
        // SAFETY: the caller's promise.
        unsafe {
            match self.command {
                Command::AllocateDescriptorSets => {
                    self.belong_to((*(args[1] as *const vk::DescriptorSetAllocateInfo)).descriptor_pool);
                }
                Command::AllocateCommandBuffers => {
                    self.belong_to((*(args[1] as *const vk::CommandBufferAllocateInfo)).command_pool);
                }
                Command::GetSwapchainImagesKHR => self.belong_to(vk::SwapchainKHR::from_raw(args[1])),
                Command::CreateDevice if result == 0 => {
                    self.scope = Owner::of(*(args[3] as *const u64)).map_or(self.scope, |device| device.scope);
                }
                _ => {}
            }
        }
    }

    fn belong_to<H: Handle>(&mut self, parent: H) {
        self.parent = self.id(H::TYPE, parent.as_raw());
    }
}

impl Facts for Names<'_> {
    fn fact(&self, ty: ObjectType, handle: u64) -> Fact {
        let detail = (handle != 0).then(|| self.objects.detail(self.objects.id(self.scope, ty, handle))).flatten();
        detail.map_or(Fact::None, |detail| detail.fact())
    }

    fn raw_layer_bytes(&self, image: vk::Image, subresource: vk::ImageSubresource) -> Option<u64> {
        crate::raw_texels::layer_bytes(self.owner, image, subresource)
    }
}

impl Namer for Names<'_> {
    #[inline]
    fn id(&mut self, ty: ObjectType, handle: u64) -> Id {
        match self.destroyed {
            Some(destroyed) if destroyed == ty => self.objects.id_to_destroy(self.scope, ty, handle),
            _ => self.objects.id(self.scope, ty, handle),
        }
    }

    fn output_id(&mut self, ty: ObjectType, handle: u64) -> Id {
        let id = self.objects.insert(self.scope, ty, handle, self.parent, self.command.def().class != Class::Create);
        self.ran_out |= id == Id::INVALID;
        id
    }
}

/// Forgets the handles that a call is about to free, as another thread may be given the same values at once.
///
/// # Safety
/// The call's arguments must be valid.
#[inline]
pub unsafe fn forget(call: &mut Call<'_>) {
    let (objects, scope) = (&call.owner.capture.objects, call.owner.scope);
    match (call.command, call.command.def().destroyed()) {
        (Command::ResetDescriptorPool, _) => objects.empty(call.id(ObjectType::DESCRIPTOR_POOL, 1)),
        (Command::DestroyDevice, _) => objects.remove_all_of(scope.device, &mut call.thread.ended),
        (Command::DestroyInstance, _) => objects.remove_all_of(scope.instance, &mut call.thread.ended),
        (_, Some(field)) => {
            let (Ty::Handle(ty), index) = (field.ty, usize::from(field.offset / 8)) else { return };
            let handles = match field.shape {
                Shape::Inline => &call.args[index..=index],
                // SAFETY: both commands that free an array have its count just before it.
                _ => unsafe { call.array(index - 1) },
            };
            for handle in handles.iter().filter(|handle| **handle != 0) {
                objects.remove(objects.id_to_destroy(scope, ty, *handle), &mut call.thread.ended);
            }
        }
        _ => {}
    }
}
