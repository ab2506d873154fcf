// A Direct3D 9 program that does each frame what games do. game.h has the options.
#include "game.h"

#include <d3d9.h>

enum { QUERIES = 8, SMALL_SIDE = 16 };

static const char SHADERS[] =
    "float4 tint : register(c0);\n"
    "sampler2D picture : register(s0);\n"
    "struct Point { float4 position : POSITION; float2 uv : TEXCOORD; };\n"
    "Point place(float2 position : POSITION, float2 uv : TEXCOORD) {\n"
    "    Point result;\n"
    "    result.position = float4(position, tint.r - 0.25, 1);\n"
    "    result.uv = uv;\n"
    "    return result;\n"
    "}\n"
    "float4 shade(float2 uv : TEXCOORD) : COLOR { return tex2D(picture, uv) * tint; }\n";

static IDirect3DDevice9 *device;
static IDirect3DTexture9 *target, *textures[TEXTURES];
static IDirect3DSurface9 *target_surface, *screen, *depth, *trail, *small_targets[LATENCY], *copies[LATENCY];
static IDirect3DTexture9 *trail_texture;
static IDirect3DVertexBuffer9 *vertices;
static IDirect3DVertexShader9 *place;
static IDirect3DPixelShader9 *shade;
static IDirect3DVertexDeclaration9 *layout;
static IDirect3DQuery9 *occlusions[LATENCY][QUERIES], *events[LATENCY];

#define DO(call, ...) CHECK(device->lpVtbl->call(device, ##__VA_ARGS__))
#define FORMAT D3DFMT_A8R8G8B8

static void paint_texture(IDirect3DTexture9 *texture, DWORD flags, uint32_t seed) {
    D3DLOCKED_RECT locked;
    CHECK(IDirect3DTexture9_LockRect(texture, 0, &locked, NULL, flags));
    paint(locked.pBits, locked.Pitch, seed);
    CHECK(IDirect3DTexture9_UnlockRect(texture, 0));
}

static void create_images(void) {
    DO(GetRenderTarget, 0, &screen);
    DWORD usage = D3DUSAGE_RENDERTARGET;
    DO(CreateTexture, TARGET_SIDE, TARGET_SIDE, 0, usage | D3DUSAGE_AUTOGENMIPMAP, FORMAT, D3DPOOL_DEFAULT, &target, NULL);
    DO(CreateTexture, TARGET_SIDE, TARGET_SIDE, 1, usage, FORMAT, D3DPOOL_DEFAULT, &trail_texture, NULL);
    CHECK(IDirect3DTexture9_GetSurfaceLevel(target, 0, &target_surface));
    CHECK(IDirect3DTexture9_GetSurfaceLevel(trail_texture, 0, &trail));
    DO(ColorFill, trail, NULL, 0xff000000);
    DO(CreateDepthStencilSurface, TARGET_SIDE, TARGET_SIDE, D3DFMT_D16, D3DMULTISAMPLE_NONE, 0, FALSE, &depth, NULL);

    // The first is locked each frame. The others are managed: DXVK uploads each when it has changed and is used.
    for (int index = 0; index < TEXTURES; index++) {
        D3DPOOL pool = index ? D3DPOOL_MANAGED : D3DPOOL_DEFAULT;
        DO(CreateTexture, TEXTURE_SIDE, TEXTURE_SIDE, 1, index ? 0 : D3DUSAGE_DYNAMIC, FORMAT, pool, &textures[index], NULL);
        paint_texture(textures[index], 0, index);
    }
    for (int slot = 0; slot < LATENCY; slot++) {
        DO(CreateRenderTarget, SMALL_SIDE, SMALL_SIDE, FORMAT, D3DMULTISAMPLE_NONE, 0, FALSE, &small_targets[slot], NULL);
        DO(CreateOffscreenPlainSurface, SMALL_SIDE, SMALL_SIDE, FORMAT, D3DPOOL_SYSTEMMEM, &copies[slot], NULL);
    }
}

static void create_state(void) {
    IDirect3DIndexBuffer9 *indices;
    void *mapped;
    DWORD usage = D3DUSAGE_DYNAMIC | D3DUSAGE_WRITEONLY;
    DO(CreateVertexBuffer, RING_SPRITES * 4 * sizeof(Vertex), usage, 0, D3DPOOL_DEFAULT, &vertices, NULL);
    DO(CreateIndexBuffer, sizeof QUAD_INDICES, 0, D3DFMT_INDEX16, D3DPOOL_MANAGED, &indices, NULL);
    CHECK(IDirect3DIndexBuffer9_Lock(indices, 0, 0, &mapped, 0));
    memcpy(mapped, QUAD_INDICES, sizeof QUAD_INDICES);
    CHECK(IDirect3DIndexBuffer9_Unlock(indices));
    DO(SetIndices, indices);

    D3DVERTEXELEMENT9 elements[] = {
        {0, 0, D3DDECLTYPE_FLOAT2, 0, D3DDECLUSAGE_POSITION, 0},
        {0, 8, D3DDECLTYPE_FLOAT2, 0, D3DDECLUSAGE_TEXCOORD, 0},
        D3DDECL_END(),
    };
    DO(CreateVertexDeclaration, elements, &layout);
    ID3DBlob *code = compile(SHADERS, "place", "vs_3_0");
    DO(CreateVertexShader, ID3D10Blob_GetBufferPointer(code), &place);
    code = compile(SHADERS, "shade", "ps_3_0");
    DO(CreatePixelShader, ID3D10Blob_GetBufferPointer(code), &shade);
    for (int slot = 0; slot < LATENCY; slot++) {
        for (int index = 0; index < QUERIES; index++) DO(CreateQuery, D3DQUERYTYPE_OCCLUSION, &occlusions[slot][index]);
        DO(CreateQuery, D3DQUERYTYPE_EVENT, &events[slot]);
    }

    DO(SetRenderState, D3DRS_LIGHTING, FALSE);
    DO(SetRenderState, D3DRS_SRCBLEND, D3DBLEND_SRCALPHA);
    DO(SetRenderState, D3DRS_DESTBLEND, D3DBLEND_INVSRCALPHA);
    DO(SetSamplerState, 0, D3DSAMP_MINFILTER, D3DTEXF_LINEAR);
    DO(SetSamplerState, 0, D3DSAMP_MAGFILTER, D3DTEXF_LINEAR);
    DO(SetSamplerState, 0, D3DSAMP_MIPFILTER, D3DTEXF_LINEAR);
}

// Appends to the vertex buffer, and discards it when it is full.
static void draw_quad(const Vertex *corners) {
    static unsigned next;
    void *mapped;
    unsigned size = 4 * sizeof *corners;
    CHECK(IDirect3DVertexBuffer9_Lock(vertices, next * size, size, &mapped, next ? D3DLOCK_NOOVERWRITE : D3DLOCK_DISCARD));
    memcpy(mapped, corners, size);
    CHECK(IDirect3DVertexBuffer9_Unlock(vertices));
    DO(DrawIndexedPrimitive, D3DPT_TRIANGLELIST, 4 * next, 0, 4, 0, 2);
    next = (next + 1) % RING_SPRITES;
}

static void draw_sprites(unsigned frame) {
    DO(SetRenderTarget, 0, target_surface);
    DO(SetDepthStencilSurface, depth);
    DO(Clear, 0, NULL, D3DCLEAR_TARGET | D3DCLEAR_ZBUFFER, background(frame), 1, 0);
    DO(SetRenderState, D3DRS_ZENABLE, TRUE);
    DO(SetVertexDeclaration, layout);
    DO(SetStreamSource, 0, vertices, 0, sizeof(Vertex));
    DO(SetVertexShader, place);
    DO(SetPixelShader, shade);
    for (unsigned draw = 0; draw < options.draws; draw++) {
        Vertex corners[4];
        float colour[4];
        sprite(corners, frame, draw);
        tint(colour, frame, draw);
        DO(SetVertexShaderConstantF, 0, colour, 1);
        DO(SetPixelShaderConstantF, 0, colour, 1);
        DO(SetRenderState, D3DRS_ALPHABLENDENABLE, draw / 16 % 2);
        DO(SetTexture, 0, (IDirect3DBaseTexture9 *)textures[draw % TEXTURES]);
        IDirect3DQuery9 *query = draw < QUERIES ? occlusions[frame % LATENCY][draw] : NULL;
        if (query) CHECK(IDirect3DQuery9_Issue(query, D3DISSUE_BEGIN));
        draw_quad(corners);
        if (query) CHECK(IDirect3DQuery9_Issue(query, D3DISSUE_END));
    }
}

// Through the fixed-function pipeline, from the program's own memory.
static void draw_texture(IDirect3DTexture9 *texture, float left, float top, float side) {
    struct {
        float x, y, z, u, v;
    } strip[4];
    Vertex corners[4];
    quad(corners, left, top, side);
    for (int at = 0; at < 4; at++) strip[at] = (__typeof__(*strip)){corners[at].x, corners[at].y, 0, corners[at].u, corners[at].v};
    DO(SetTexture, 0, (IDirect3DBaseTexture9 *)texture);
    DO(DrawPrimitiveUP, D3DPT_TRIANGLESTRIP, 2, strip, sizeof *strip);
}

static void draw_screen(unsigned frame) {
    DO(SetDepthStencilSurface, NULL);
    DO(SetRenderState, D3DRS_ZENABLE, FALSE);
    DO(SetRenderState, D3DRS_ALPHABLENDENABLE, FALSE);
    DO(SetVertexShader, NULL);
    DO(SetPixelShader, NULL);
    DO(SetFVF, D3DFVF_XYZ | D3DFVF_TEX1);

    // The trail keeps a small copy, from a low mip level, of each of the last 16 frames, so a cut that loses it shows.
    DO(SetRenderTarget, 0, trail);
    draw_texture(target, frame % 4 / 2.0f - 1, 1 - frame / 4 % 4 / 2.0f, 0.5f);
    DO(SetRenderTarget, 0, screen);
    draw_texture(target, -1, 1, 2);
    draw_texture(trail_texture, 0, 0, 1);
    DO(SetTexture, 0, NULL);
}

static void request_results(unsigned frame) {
    unsigned slot = frame % LATENCY;
    DO(StretchRect, target_surface, NULL, small_targets[slot], NULL, D3DTEXF_POINT);
    DO(GetRenderTargetData, small_targets[slot], copies[slot]);
    CHECK(IDirect3DQuery9_Issue(events[slot], D3DISSUE_END));
}

// Asks once: a query that is not ready by now is given up.
static int poll(IDirect3DQuery9 *query, DWORD *result) {
    HRESULT ready = IDirect3DQuery9_GetData(query, result, sizeof *result, 0);
    CHECK(ready);
    return ready == S_OK;
}

static uint32_t first_pixel(IDirect3DSurface9 *surface) {
    D3DLOCKED_RECT locked;
    CHECK(IDirect3DSurface9_LockRect(surface, &locked, NULL, D3DLOCK_READONLY));
    uint32_t pixel = *(uint32_t *)locked.pBits;
    CHECK(IDirect3DSurface9_UnlockRect(surface));
    return pixel;
}

static void collect_results(unsigned frame) {
    unsigned slot = frame % LATENCY;
    expect("the corner", frame, first_pixel(copies[slot]), background(frame));

    DWORD result;
    poll(events[slot], &result);
    for (unsigned draw = 0; draw < QUERIES && draw < options.draws; draw++) {
        // Nothing hides the first sprite.
        if (poll(occlusions[slot][draw], &result) && draw == 0) {
            expect("the first sprite's area", frame, result, TARGET_SIDE / 8 * TARGET_SIDE / 8);
        }
    }
}

static void show_frame(unsigned frame) {
    handle_messages();
    if (frame > LATENCY) collect_results(frame - LATENCY);
    paint_texture(textures[0], D3DLOCK_DISCARD, 100 + frame);
    if (frame % 3 == 0) paint_texture(textures[1], 0, 200 + frame);
    DO(BeginScene);
    draw_sprites(frame);
    draw_screen(frame);
    DO(EndScene);
    request_results(frame);
    DO(Present, NULL, NULL, NULL, NULL);
}

// As for a screenshot: through a new surface in system memory.
static void read_back(unsigned number) {
    IDirect3DSurface9 *copy;
    DO(CreateOffscreenPlainSurface, 640, 480, FORMAT, D3DPOOL_SYSTEMMEM, &copy, NULL);
    DO(GetRenderTargetData, target_surface, copy);
    expect("the first pixel", number, first_pixel(copy), 0xff00ff00);
    IDirect3DSurface9_Release(copy);
}

// A thread that Wine ends inside the driver's malloc can hang the driver's own exit handler.
static void wait_until_idle(void) {
    // By a read-back, since a driver with no card under it never sets an event.
    DO(GetRenderTargetData, small_targets[0], copies[0]);
    first_pixel(copies[0]);
    Sleep(50);
}

// It releases nothing at the end, like many a game: Windows ends DXVK's threads where they wait.
int main(int count, char **words) {
    parse_options(words);
    IDirect3D9 *direct3d = Direct3DCreate9(D3D_SDK_VERSION);
    CHECK(direct3d ? S_OK : E_FAIL);
    D3DPRESENT_PARAMETERS chain = {WIDTH, HEIGHT, D3DFMT_X8R8G8B8, 1, .SwapEffect = D3DSWAPEFFECT_DISCARD, .Windowed = TRUE};
    CHECK(IDirect3D9_CreateDevice(direct3d, 0, D3DDEVTYPE_HAL, open_window(), D3DCREATE_HARDWARE_VERTEXPROCESSING, &chain, &device));
    if (options.readbacks) {
        DO(CreateRenderTarget, 640, 480, FORMAT, D3DMULTISAMPLE_NONE, 0, FALSE, &target_surface, NULL);
        DO(ColorFill, target_surface, NULL, 0xff00ff00);
        run(read_back, options.readbacks, 0);
    } else {
        create_images();
        create_state();
        run(show_frame, options.frames, options.frames / 4);
        wait_until_idle();
    }
    return 0;
}
