//! `--renderdoc`: has RenderDoc capture one frame of the replay.
//!
//! By itself RenderDoc captures from one present to the next, which would take in a snapshot's uploads and find
//! nothing in a headless replay. So replay tells it where the frame begins and ends.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::ptr::null_mut;

use libloading::os::unix::Library;
use renderdoc_sys::{RENDERDOC_API_1_1_2 as Api, eRENDERDOC_API_Version_1_1_2, pRENDERDOC_GetAPI};
use tempfile::TempDir;
use vkreplay_model::text::safe;

use crate::exit::Failure;

pub struct RenderDoc {
    frame: u64,
    output: PathBuf,
    /// RenderDoc names its file, so it gets a folder to itself.
    folder: TempDir,
    /// While it captures.
    api: Option<&'static Api>,
    pub written: Option<String>,
}

impl RenderDoc {
    /// Switches RenderDoc's implicit layer on. Comes before the replay starts a thread or loads a driver.
    pub fn new(trace: &Path, frame: u64) -> Result<Self, Failure> {
        let mut name = trace.file_stem().unwrap_or_default().to_owned();
        name.push(format!("_frame_{frame}.rdc"));
        let output = PathBuf::from(name);
        let folder = TempDir::with_prefix_in(".renderdoc-", ".").map_err(|cause| unwritable(&output, cause))?;
        // SAFETY: no other thread reads the environment yet.
        unsafe { std::env::set_var("ENABLE_VULKAN_RENDERDOC_CAPTURE", "1") };
        Ok(Self { frame, output, folder, api: None, written: None })
    }

    /// A frame begins, and a device exists.
    pub fn begin(&mut self, frame: u64) -> Result<(), Failure> {
        if frame != self.frame || self.api.is_some() || self.written.is_some() {
            return Ok(());
        }
        let advice = "install RenderDoc, and see that `vulkaninfo --summary` lists VK_LAYER_RENDERDOC_Capture";
        let api =
            loaded_api().ok_or_else(|| Failure::usage(format_args!("RenderDoc's layer is not loaded: {advice}")))?;
        let template = CString::new(self.folder.path().join("frame").as_os_str().as_bytes()).unwrap_or_default();
        // SAFETY: both members of the union are this function, which copies the string. Null pointers stand for any
        // device and window.
        unsafe {
            api.__bindgen_anon_2.SetCaptureFilePathTemplate.inspect(|set| set(template.as_ptr()));
            api.StartFrameCapture.inspect(|start| start(null_mut(), null_mut()));
        }
        self.api = Some(api);
        Ok(())
    }

    pub fn is_capturing(&self) -> bool {
        self.api.is_some()
    }

    /// Ends the capture in progress, and gives its file its name.
    pub fn end(&mut self) -> Result<(), Failure> {
        let Some(api) = self.api.take() else { return Ok(()) };
        // SAFETY: the same null pointers began the capture.
        let has_ended = api.EndFrameCapture.is_some_and(|end| unsafe { end(null_mut(), null_mut()) } == 1);
        let file = self.folder.path().read_dir()?.flatten().next().filter(|_| has_ended);
        let frame = self.frame;
        let file = file.ok_or_else(|| {
            Failure::usage(format_args!("RenderDoc could not capture frame {frame}; its log is in /tmp/RenderDoc"))
        })?;
        std::fs::rename(file.path(), &self.output).map_err(|cause| unwritable(&self.output, cause))?;
        self.written = Some(self.output.to_string_lossy().into_owned());
        Ok(())
    }
}

fn unwritable(path: &Path, cause: std::io::Error) -> Failure {
    Failure::usage(format_args!("cannot write {} ({cause}); run this in another folder", safe(&path.to_string_lossy())))
}

/// Only a library that the Vulkan loader has loaded as a layer sees the calls.
fn loaded_api() -> Option<&'static Api> {
    let mut api = null_mut();
    // SAFETY: nothing is loaded anew, so no initialiser runs. The function has this type, and its table lives as long
    // as the library, which is never closed.
    unsafe {
        let library = Library::open(Some("librenderdoc.so"), libc::RTLD_NOW | libc::RTLD_NOLOAD).ok()?;
        let get = (*library.get::<pRENDERDOC_GetAPI>(b"RENDERDOC_GetAPI\0").ok()?)?;
        library.into_raw();
        get(eRENDERDOC_API_Version_1_1_2, &mut api);
        api.cast::<Api>().as_ref()
    }
}
