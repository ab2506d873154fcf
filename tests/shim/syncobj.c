// RADV signals a sync object from the host when a submission is empty, and takes a refusal for a lost device. Mesa 25's
// drm-shim refuses that request. Preloaded before the shim, this grants it: there every sync object counts as signalled.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdarg.h>
#include <sys/ioctl.h>

// DRM_IOCTL_SYNCOBJ_SIGNAL, without the need for libdrm's headers.
static int signals_sync_object(unsigned long request) { return _IOC_TYPE(request) == 'd' && _IOC_NR(request) == 0xc5; }

int ioctl(int file, unsigned long request, ...) {
    static __typeof__(ioctl) *_Atomic shim;
    if (signals_sync_object(request)) return 0;
    if (!shim) shim = dlsym(RTLD_NEXT, "ioctl");

    va_list arguments;
    va_start(arguments, request);
    int result = shim(file, request, va_arg(arguments, void *));
    va_end(arguments);
    return result;
}
