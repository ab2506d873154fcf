//! The faults of drivers that replay works around. Code that exists only for such a fault asks this table first.
//!
//! No entry depends on the driver's name or version. Each is harmless on a correct driver, and those that change the
//! program's calls are kept off the capturing device, which has already taken the calls as they are.

/// Where a workaround is applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// On every device, under `--strict` too.
    Everywhere,
    /// On every device, but not under `--strict`.
    UnlessStrict,
    /// On any device but the capturing one. `--strict` refuses a trace that it would change.
    OtherDevices,
    /// On any device but the capturing one, and not under `--strict`.
    OtherDevicesUnlessStrict,
}

/// A row of the table.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    /// The driver or layer that was seen to need it.
    pub driver: &'static str,
    pub fault: &'static str,
    /// What replay does about it.
    pub remedy: &'static str,
    pub scope: Scope,
}

macro_rules! workarounds {
    ($($name:ident { $($member:ident: $value:expr,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Workaround {
            $($name,)*
        }

        impl Workaround {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub const fn entry(self) -> Entry {
                match self {
                    $(Self::$name => Entry { $($member: $value),* },)*
                }
            }
        }
    };
}

workarounds! {
    RetryLowerApiVersion {
        driver: "SwiftShader",
        fault: "Refuses an instance whose `apiVersion` is above its own.",
        remedy: "Asks for each lower version in turn.",
        scope: Scope::Everywhere,
    }
    LoadXcbGlobally {
        driver: "SwiftShader",
        fault: "Looks for libxcb among the process's global symbols when an instance is created.",
        remedy: "Loads libxcb first, as if it were linked.",
        scope: Scope::Everywhere,
    }
    DrainSwapchain {
        driver: "Mesa's drivers",
        fault: "Present from a thread, and drop the frames that are still queued when a swapchain is destroyed.",
        remedy: "Acquires images until the last frame is on screen.",
        scope: Scope::Everywhere,
    }
    DelaySemaphoreDestruction {
        driver: "lavapipe",
        fault: "Its queue thread touches a timeline semaphore after it has signalled the submission's fence, and hangs \
                if the semaphore is gone.",
        remedy: "Destroys timeline semaphores a second or more later.",
        scope: Scope::UnlessStrict,
    }
    ReservePushConstants {
        driver: "lavapipe",
        fault: "Loses push constants when a pipeline with no push constant range is bound.",
        remedy: "Gives its own pipeline for address translation the largest range.",
        scope: Scope::Everywhere,
    }
    SkipDescriptorBufferStart {
        driver: "lavapipe 25",
        fault: "Writes embedded samplers over the start of a bound descriptor buffer.",
        remedy: "Puts no set at the start of its own descriptor buffers.",
        scope: Scope::Everywhere,
    }
    NameStagesOfDescriptorBuffers {
        driver: "lavapipe 25",
        fault: "Writes outside its arrays for a set in a descriptor buffer whose stages are `VK_SHADER_STAGE_ALL`.",
        remedy: "Names the stages that the device has.",
        scope: Scope::OtherDevicesUnlessStrict,
    }
    LoadThroughDivergentAddresses {
        driver: "lavapipe 26",
        fault: "Loads through an address that all invocations share even in a branch that none takes, and crashes on a null one.",
        remedy: "Makes each address in the shader that translates streams depend on the invocation.",
        scope: Scope::Everywhere,
    }
    LookUpAddressesWithoutLoop {
        driver: "lavapipe",
        fault: "Gives a shader a fixed number of loop iterations in all.",
        remedy: "Adds only straight-line code to shaders, which is the only form that `vkreplay-spirv` has.",
        scope: Scope::Everywhere,
    }
    SplitDescriptorUpdates {
        driver: "lavapipe 22",
        fault: "Writes past the end of an inline uniform block where an update should go on with the next binding.",
        remedy: "Splits updates so that each stays inside one binding.",
        scope: Scope::OtherDevicesUnlessStrict,
    }
    PushWithoutTemplates {
        driver: "lavapipe 22",
        fault: "Reads the pipeline layout that a push template was created with, which the program may have destroyed.",
        remedy: "Replays descriptor update templates as plain writes.",
        scope: Scope::OtherDevicesUnlessStrict,
    }
    DropStaleDescriptors {
        driver: "lavapipe 22",
        fault: "Reads every descriptor of a bound set, and crashes on an unused one whose object was destroyed.",
        remedy: "On a device without partially bound descriptors, gives draws sets without such descriptors.",
        scope: Scope::OtherDevices,
    }
    DeclareClipDistances {
        driver: "SwiftShader",
        fault: "Ignores clip and cull distances whose capability a shader does not declare. Other drivers clip, and \
                Zink relies on that.",
        remedy: "Adds the capability to such shaders.",
        scope: Scope::OtherDevicesUnlessStrict,
    }
    FillIgnoredBlendAttachments {
        driver: "the Khronos validation layer",
        fault: "Reads a pipeline's blend attachments although all their state is dynamic.",
        remedy: "Passes zeroed attachments in place of null.",
        scope: Scope::Everywhere,
    }
    AskEveryFamilyForSurfaceSupport {
        driver: "older Khronos validation layers",
        fault: "Report a present from a queue family that was never asked whether it supports the surface.",
        remedy: "Asks every family, not only until one says yes.",
        scope: Scope::Everywhere,
    }
    EmptyPipelineCaches {
        driver: "none known: a precaution",
        fault: "A driver must ignore another driver's pipeline cache data, and may crash on it instead.",
        remedy: "Creates pipeline caches empty.",
        scope: Scope::OtherDevices,
    }
}

impl Workaround {
    /// [`DevicePlan::works_around`](crate::setup::DevicePlan::works_around) asks this for a pair of devices.
    pub const fn applies(self, is_same_device: bool, is_strict: bool) -> bool {
        match self.entry().scope {
            Scope::Everywhere => true,
            Scope::UnlessStrict => !is_strict,
            Scope::OtherDevices => !is_same_device,
            Scope::OtherDevicesUnlessStrict => !is_same_device && !is_strict,
        }
    }

    /// For code that runs with no device plan at hand.
    pub const fn applies_everywhere(self) -> bool {
        self.applies(true, true)
    }
}

#[cfg(test)]
mod tests {
    use super::Workaround;

    #[test]
    fn the_docs_list_every_workaround_as_the_table_has_it() {
        let docs = include_str!("../../../docs/adaptations.md");
        for entry in Workaround::ALL.iter().map(|workaround| workaround.entry()) {
            let row = format!("| {} | {} | {} |", entry.driver, entry.fault, entry.remedy);
            assert!(docs.contains(&row), "docs/adaptations.md lacks the row\n{row}");
        }
    }
}
