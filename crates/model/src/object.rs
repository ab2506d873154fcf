//! Objects. What refers to one shares it, so a descriptor never confuses it with a later object of the same id.

use std::cell::{Cell, OnceCell, RefCell};
use std::fmt::{self, Display};
use std::rc::Rc;
use std::sync::Arc;

use ash::vk;
use serde::ser::{Serialize, SerializeMap, Serializer};
use vkreplay_formats::{Command, Id};

use vkreplay_state::set::{Content, TENSOR, is_writable};

use crate::budget::Charge;
use crate::device::Device;
use crate::mapped::{Declarations, HeapShaders};
use crate::text::{Handle, TypeName, safe};
use vkreplay_state::layout::{self, Resource};

pub(crate) type Obj = Rc<Object>;
pub(crate) type SetLayout = layout::SetLayout<Obj>;
pub(crate) type PipelineLayout = layout::PipelineLayout<Obj>;

/// A pipeline layout, with the objects of its set layouts.
#[derive(Clone)]
pub(crate) struct ResolvedLayout {
    pub layout: Arc<PipelineLayout>,
    pub set_layouts: Rc<[Option<Obj>]>,
}

/// A call in a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub call: u64,
    pub frame: u64,
    pub command: Command,
}

impl Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "call {} ({}) in frame {}", self.call, self.command.name(), self.frame)
    }
}

impl Serialize for Place {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(Some(3))?;
        map.serialize_entry("call", &self.call)?;
        map.serialize_entry("frame", &self.frame)?;
        map.serialize_entry("name", self.command.name())?;
        map.end()
    }
}

pub(crate) struct Object {
    pub id: Id,
    pub ty: vk::ObjectType,
    pub created: Place,
    pub destroyed: OnceCell<Place>,
    pub name: RefCell<Option<String>>,
    pub device: Rc<Device>,
    /// The pool or the swapchain that it ends with.
    pub owner: Option<Obj>,
    pub detail: Detail,
    pub _charge: Charge,
}

pub(crate) enum Detail {
    None,
    Buffer(Buffer),
    BufferView {
        buffer: Option<Obj>,
        offset: u64,
        range: u64,
        format: vk::Format,
    },
    Image(vk::ImageUsageFlags),
    /// An image view or a tensor view.
    View {
        of: Option<Obj>,
        format: vk::Format,
    },
    /// A hash of its create info.
    Sampler(u64),
    SetLayout(Arc<SetLayout>, DescriptorBufferLayout),
    PipelineLayout(ResolvedLayout),
    Pipeline(Option<Arc<PipelineLayout>>),
    /// A shader module of a device that has descriptor heaps.
    Module(Rc<Declarations>),
    /// A pipeline or a shader object that reads them.
    HeapShaders(HeapShaders),
    DescriptorPool(vk::DescriptorPoolCreateFlags),
    /// A template for push descriptors.
    Template(vk::PipelineBindPoint),
    /// How many numbers each query has, if the pool alone says.
    QueryPool(Option<u32>),
    /// The flags of its queue family, where the trace has them.
    CommandPool(Option<vk::QueueFlags>),
}

#[derive(Default)]
pub(crate) struct Buffer {
    pub size: u64,
    pub usage: u64,
    /// Its memory and its offset there.
    pub bound: OnceCell<(Obj, u64)>,
    /// A shader can write to it by a way that is too costly to follow for each draw: a descriptor buffer or a large set.
    pub exposed: Cell<bool>,
}

/// Where the capturing device puts a set layout's bindings in a descriptor buffer.
#[derive(Default)]
pub(crate) struct DescriptorBufferLayout {
    pub size: Cell<u64>,
    pub offsets: RefCell<std::collections::BTreeMap<u32, u64>>,
}

impl Object {
    pub fn is_alive(&self) -> bool {
        self.destroyed.get().is_none()
    }

    pub fn buffer(&self) -> Option<&Buffer> {
        if let Detail::Buffer(buffer) = &self.detail { Some(buffer) } else { None }
    }

    pub fn set_layout(&self) -> Option<&Arc<SetLayout>> {
        if let Detail::SetLayout(layout, _) = &self.detail { Some(layout) } else { None }
    }

    pub fn descriptor_buffer_layout(&self) -> Option<&DescriptorBufferLayout> {
        if let Detail::SetLayout(_, placement) = &self.detail { Some(placement) } else { None }
    }

    pub fn heap_shaders(&self) -> Option<&HeapShaders> {
        if let Detail::HeapShaders(shaders) = &self.detail { Some(shaders) } else { None }
    }

    /// The flags of a descriptor pool.
    pub fn pool_flags(&self) -> vk::DescriptorPoolCreateFlags {
        if let Detail::DescriptorPool(flags) = self.detail { flags } else { Default::default() }
    }

    pub fn named(&self) -> Named {
        Named {
            ty: self.ty,
            id: self.id,
            name: self.name.borrow().clone(),
            destroyed_by: self.destroyed.get().copied(),
        }
    }
}

/// Objects are equal only to themselves.
impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Display for Object {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        Named { destroyed_by: None, ..self.named() }.fmt(out)
    }
}

impl Resource for Object {
    fn definition(&self) -> u64 {
        if let Detail::Sampler(definition) = self.detail { definition } else { 0 }
    }
}

/// Whether a shader can write to a buffer through a descriptor of this type.
pub(crate) fn writes_buffer(ty: vk::DescriptorType) -> bool {
    is_writable(ty) && !matches!(ty, vk::DescriptorType::STORAGE_IMAGE | TENSOR)
}

/// The buffer, the offset and the range behind a buffer or texel buffer descriptor.
pub(crate) fn buffer_range(content: &Content<Obj>) -> Option<(&Obj, u64, u64)> {
    match content {
        Content::Buffer { buffer, offset, range } => Some((buffer.as_ref()?, *offset, *range)),
        Content::Object(Some(view)) => match &view.detail {
            Detail::BufferView { buffer, offset, range, .. } => Some((buffer.as_ref()?, *offset, *range)),
            _ => None,
        },
        _ => None,
    }
}

/// An object as a report shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Named {
    pub ty: vk::ObjectType,
    pub id: Id,
    /// Its debug name, as the program gave it.
    pub name: Option<String>,
    pub destroyed_by: Option<Place>,
}

impl Display for Named {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        Handle(self.ty, self.id).fmt(out)?;
        if let Some(name) = &self.name {
            write!(out, " \"{}\"", safe(name))?;
        }
        self.destroyed_by.map_or(Ok(()), |place| write!(out, " [destroyed by {place}]"))
    }
}

impl Serialize for Named {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        map.serialize_entry("type", &TypeName(self.ty).to_string())?;
        map.serialize_entry("id", &self.id.0)?;
        map.serialize_entry("name", &self.name)?;
        if let Some(place) = &self.destroyed_by {
            map.serialize_entry("destroyed_by", place)?;
        }
        map.end()
    }
}
