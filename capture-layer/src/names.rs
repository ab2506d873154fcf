//! Encoding a call, and which ids it reads, makes and ends.

use ash::vk::{self, ObjectType};
use vkreplay_formats::codec::encode::{self, Namer};
use vkreplay_formats::codec::liveness::{Fact, Facts};
use vkreplay_formats::schema::{Class, Shape, Ty};
use vkreplay_formats::typed::{Call, Native};
use vkreplay_formats::{Id, Malformed, limits};

use crate::arguments::{each_destroyed, slots};
use crate::call::Intercepted;
use crate::context::Context;
use crate::layer_data::LayerData;
use crate::objects::{Objects, Scope};
use crate::raw_texels;

/// The encoder's view of the objects, for one call.
pub struct Names<'a> {
    context: &'a Context,
    objects: &'a Objects,
    scope: Scope,
    call: Call<Native<'a>>,
    /// The pool or swapchain that the outputs belong to.
    parent: Id,
    /// The type of the one object that the call destroys. Objects from a pool never share a handle.
    destroyed: Option<ObjectType>,
    ran_out: bool,
}

impl<'a> Names<'a> {
    #[inline]
    pub fn new(context: &'a Context, call: Call<Native<'a>>) -> Self {
        let destroyed = call.command().def().destroyed().and_then(|field| match (field.ty, field.shape) {
            (Ty::Handle(ty), Shape::Inline) => Some(ty),
            _ => None,
        });
        let (objects, scope) = (&context.capture.objects, context.scope);
        Self { context, objects, scope, call, parent: Id::NULL, destroyed, ran_out: false }
    }

    /// Appends the inputs to `words`. The error is a sentence.
    #[inline]
    pub fn encode_inputs(&mut self, words: &mut Vec<u32>) -> Result<(), String> {
        // SAFETY: a native call's slots are valid for its command.
        let encoded = unsafe { encode::inputs(self.call.command(), slots(self.call), self, words) };
        encoded.map_err(|limit| self.past_limit(limit))
    }

    /// Appends the result and the outputs of a call that has returned or has no outputs, and gives new objects their ids.
    #[inline]
    pub fn encode_outputs(&mut self, result: u64, words: &mut Vec<u32>) -> Result<(), String> {
        match self.call {
            Call::AllocateDescriptorSets(it) => self.parent = self.context.id(it.allocate_info().descriptor_pool()),
            Call::AllocateCommandBuffers(it) => self.parent = self.context.id(it.allocate_info().command_pool()),
            Call::GetSwapchainImagesKHR(it) => self.parent = self.context.id(it.swapchain()),
            Call::CreateDevice(it) if result == 0 => {
                self.scope = LayerData::of_created(it).map_or(self.scope, |device| device.context.scope);
            }
            _ => {}
        }
        // SAFETY: a native call's slots are valid for its command, and the driver has filled in what `result` promises.
        let encoded = unsafe { encode::outputs(self.call.command(), slots(self.call), result, self, words) };
        encoded.map_err(|limit| self.past_limit(limit))?;
        if self.ran_out { Err(format!("the program has more than {} objects", limits::MAX_ID)) } else { Ok(()) }
    }

    #[cold]
    fn past_limit(&self, limit: Malformed) -> String {
        format!("a call of {} cannot be recorded: {limit}", self.call.command().name())
    }
}

impl Facts for Names<'_> {
    fn fact(&self, ty: ObjectType, handle: u64) -> Fact {
        let info = (handle != 0).then(|| self.objects.info(self.objects.id(self.scope, ty, handle))).flatten();
        info.map_or(Fact::None, |info| info.fact())
    }

    fn raw_layer_bytes(&self, image: vk::Image, subresource: vk::ImageSubresource) -> Option<u64> {
        raw_texels::layer_bytes(self.context, image, subresource)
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
        let may_be_known = self.call.command().def().class != Class::Create;
        let id = self.objects.insert(self.scope, ty, handle, self.parent, may_be_known);
        self.ran_out |= id == Id::INVALID;
        id
    }
}

/// Forgets the handles that a call is about to free, as another thread may be given the same values at once.
#[inline]
pub fn forget(call: &mut Intercepted<'_>) {
    let (objects, scope, ended) = (&call.context.capture.objects, call.context.scope, &mut call.thread.ended);
    match call.typed {
        Call::ResetDescriptorPool(it) => objects.empty(call.context.id(it.descriptor_pool())),
        Call::DestroyDevice(_) => objects.remove_all_of(scope.device, ended),
        Call::DestroyInstance(_) => objects.remove_all_of(scope.instance, ended),
        typed => each_destroyed(typed, |ty, handle| {
            if handle != 0 {
                objects.remove(objects.id_to_destroy(scope, ty, handle), ended);
            }
        }),
    }
}
