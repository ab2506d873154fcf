// What the Direct3D samples share: options, a window, shaders, the scene's numbers and the clock.
//
//   NAME.exe [--frames N] [--draws N] [--unchecked] [--readbacks N]
//
//   --frames N     how many frames to show (default 12)
//   --draws N      how many sprites each has, a draw for each (default 60)
//   --unchecked    do not check what is read back, for a driver that does no work
//   --readbacks N  show nothing: read a picture back N times
//
// The pictures depend on the frame's number alone, never on the clock or on what is read back. At the end a line of JSON
// gives the time of a steady frame, or of one read-back. Exit codes: 0 done, 1 wrong result, 2 wrong usage.
#define COBJMACROS
#include <windows.h>

#include <d3dcompiler.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { WIDTH = 256, HEIGHT = 192, TARGET_SIDE = 128, TEXTURE_SIDE = 32, TEXTURES = 4 };

// How many sprites the dynamic vertex buffer holds. It divides no frame, so it wraps at another draw in each.
enum { RING_SPRITES = 251 };

// Results are asked for this many frames late, as by a game that does not want to wait.
enum { LATENCY = 3 };

static struct {
    unsigned frames, draws, readbacks;
    int checked;
} options = {12, 60, 0, 1};

#define CHECK(call) check(call, #call)

static void check(HRESULT result, const char *call) {
    if (SUCCEEDED(result)) return;
    fprintf(stderr, "%s failed with %#lx\n", call, result);
    exit(1);
}

static void expect(const char *what, unsigned frame, uint32_t found, uint32_t expected) {
    if (!options.checked || found == expected) return;
    fprintf(stderr, "frame %u: %s is %#x, not %#x\n", frame, what, found, expected);
    exit(1);
}

static void parse_options(char **words) {
    while (*++words) {
        unsigned *number = !strcmp(*words, "--frames")      ? &options.frames
                           : !strcmp(*words, "--draws")     ? &options.draws
                           : !strcmp(*words, "--readbacks") ? &options.readbacks
                                                            : NULL;
        if (!strcmp(*words, "--unchecked")) {
            options.checked = 0;
        } else if (number && words[1] && atoi(words[1]) > 0) {
            *number = atoi(*++words);
        } else {
            fputs("the options are --frames N, --draws N, --readbacks N and --unchecked\n", stderr);
            exit(2);
        }
    }
}

static HWND open_window(void) {
    RegisterClassA(&(WNDCLASSA){.lpfnWndProc = DefWindowProcA, .lpszClassName = "game"});
    HWND window = CreateWindowA("game", "game", WS_POPUP | WS_VISIBLE, 0, 0, WIDTH, HEIGHT, NULL, NULL, NULL, NULL);
    CHECK(window ? S_OK : E_FAIL);
    return window;
}

static void handle_messages(void) {
    for (MSG message; PeekMessageA(&message, NULL, 0, 0, PM_REMOVE);) DispatchMessageA(&message);
}

static ID3DBlob *compile(const char *source, const char *entry, const char *profile) {
    ID3DBlob *code, *errors = NULL;
    HRESULT compiled = D3DCompile(source, strlen(source), NULL, NULL, NULL, entry, profile, 0, 0, &code, &errors);
    if (FAILED(compiled) && errors) fputs(ID3D10Blob_GetBufferPointer(errors), stderr);
    CHECK(compiled);
    return code;
}

static uint32_t noise(uint32_t a, uint32_t b) {
    uint32_t bits = (a * 0x9e3779b9u ^ b) * 0x85ebca6bu;
    return (bits ^ bits >> 15) * 0xc2b2ae35u >> 4;
}

// Fills a texture's rows with opaque checks.
static void paint(void *rows, unsigned pitch, uint32_t seed) {
    for (unsigned y = 0; y < TEXTURE_SIDE; y++) {
        uint32_t *row = (uint32_t *)((char *)rows + y * pitch);
        for (unsigned x = 0; x < TEXTURE_SIDE; x++) row[x] = 0xff000000 | noise(seed, y / 8 * 4 + x / 8);
    }
}

typedef struct {
    float x, y, u, v;
} Vertex;

static const uint16_t QUAD_INDICES[] = {0, 1, 2, 2, 1, 3};

static void quad(Vertex *out, float left, float top, float side) {
    for (int corner = 0; corner < 4; corner++) {
        float u = corner & 1, v = corner >> 1;
        out[corner] = (Vertex){left + u * side, top - v * side, u, v};
    }
}

// Sprites keep clear of the target's edge, so that its corner holds the colour of the clear.
static void sprite(Vertex *out, unsigned frame, unsigned draw) {
    quad(out, (noise(draw, 1) + frame) % 48 / 32.0f - 0.875f, 0.875f - (noise(draw, 2) + 2 * frame) % 48 / 32.0f, 0.25f);
}

static void tint(float *out, unsigned frame, unsigned draw) {
    for (int channel = 0; channel < 4; channel++) out[channel] = 0.5f + noise(frame * 4 + channel, draw) % 128 / 256.0f;
}

static uint32_t background(unsigned frame) { return 0xff000000 | (noise(frame, 7) & 0x7f7f7f); }

typedef struct {
    double wall_ms, cpu_ms;
} Clock;

// The CPU time is that of all threads, those of DXVK, the driver and the layers among them.
static Clock now(void) {
    LARGE_INTEGER count, rate;
    union {
        FILETIME parts;
        uint64_t whole;
    } unused, kernel, user;
    QueryPerformanceCounter(&count);
    QueryPerformanceFrequency(&rate);
    GetProcessTimes(GetCurrentProcess(), &unused.parts, &unused.parts, &kernel.parts, &user.parts);
    return (Clock){1e3 * count.QuadPart / rate.QuadPart, (kernel.whole + user.whole) / 1e4};
}

// Takes `count` steps, numbered from 1, and prints the mean time of those after the first `warm`.
static void run(void (*step)(unsigned), unsigned count, unsigned warm) {
    Clock start = now();
    for (unsigned number = 1; number <= count; number++) {
        step(number);
        if (number == warm) start = now();
    }
    Clock end = now();
    printf("{\"wall_ms\": %.4f, \"cpu_ms\": %.4f}\n", (end.wall_ms - start.wall_ms) / (count - warm),
           (end.cpu_ms - start.cpu_ms) / (count - warm));
}
