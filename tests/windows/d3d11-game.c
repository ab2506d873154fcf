// A Direct3D 11 program that does each frame what games do. game.h has the options.
#include "game.h"

#include <d3d11.h>

enum { PARTICLES = 64, QUERIES = 8 };

static const char SHADERS[] =
    "cbuffer Draw : register(b0) { float4 tint; uint4 step; };\n"
    "Texture2D picture : register(t0);\n"
    "Buffer<uint> particles : register(t1);\n"
    "RWBuffer<uint> moved : register(u0);\n"
    "SamplerState filter : register(s0);\n"
    "struct Point { float4 position : SV_Position; float2 uv : TEXCOORD; };\n"
    "Point place(float4 vertex : POSITION) {\n"
    "    Point result;\n"
    "    result.position = float4(vertex.xy, tint.r - 0.25, 1);\n"
    "    result.uv = vertex.zw;\n"
    "    return result;\n"
    "}\n"
    "float4 shade(Point at) : SV_Target { return picture.Sample(filter, at.uv) * tint; }\n"
    "float4 compose(Point at) : SV_Target {\n"
    "    float glow = (particles.Load(int(at.uv.x * 63)) & 255) / 1024.0;\n"
    "    return 0.5 * picture.SampleLevel(filter, at.uv, 0) + 0.25 * picture.SampleLevel(filter, at.uv, 3) + glow;\n"
    "}\n"
    "[numthreads(64, 1, 1)] void move(uint3 id : SV_DispatchThreadID) { moved[id.x] = moved[id.x] * 3 + id.x + step.x; }\n";

typedef struct {
    float tint[4];
    uint32_t step[4];
} Constants;

static ID3D11Device *device;
static ID3D11DeviceContext *context;
static IDXGISwapChain *swapchain;
static ID3D11Texture2D *target, *textures[TEXTURES], *corners[LATENCY];
static ID3D11RenderTargetView *target_view, *screen_view;
static ID3D11DepthStencilView *depth_view;
static ID3D11ShaderResourceView *target_source, *particle_source, *texture_sources[TEXTURES];
static ID3D11UnorderedAccessView *particle_view;
static ID3D11Buffer *vertices, *constants, *particles, *particle_copies[LATENCY];
static ID3D11PixelShader *shade, *compose;
static ID3D11BlendState *blending;
static ID3D11Query *occlusions[LATENCY][QUERIES], *timestamps[LATENCY], *events[LATENCY];

// The device outlives its objects, as in a game that shuts down in order.
static IUnknown *owned[128];
static unsigned owned_count;

#define CREATE(kind, out, ...) \
    (CHECK(device->lpVtbl->Create##kind(device, __VA_ARGS__, &(out))), owned[owned_count++] = (IUnknown *)(out))
#define DO(call, ...) context->lpVtbl->call(context, ##__VA_ARGS__)
#define RESOURCE(object) ((ID3D11Resource *)(object))
#define CODE(blob) ID3D10Blob_GetBufferPointer(blob), ID3D10Blob_GetBufferSize(blob)

static D3D11_TEXTURE2D_DESC picture(unsigned width, unsigned height, D3D11_USAGE usage, unsigned binds) {
    unsigned access = usage == D3D11_USAGE_STAGING   ? D3D11_CPU_ACCESS_READ
                      : usage == D3D11_USAGE_DYNAMIC ? D3D11_CPU_ACCESS_WRITE
                                                     : 0;
    return (D3D11_TEXTURE2D_DESC){width, height, 1, 1, DXGI_FORMAT_B8G8R8A8_UNORM, {1, 0}, usage, binds, access, 0};
}

static D3D11_MAPPED_SUBRESOURCE map(void *resource, D3D11_MAP how) {
    D3D11_MAPPED_SUBRESOURCE mapped;
    CHECK(DO(Map, resource, 0, how, 0, &mapped));
    return mapped;
}

static void clear(ID3D11RenderTargetView *view, uint32_t colour) {
    float channels[] = {(colour >> 16 & 255) / 255.0f, (colour >> 8 & 255) / 255.0f, (colour & 255) / 255.0f, 1};
    DO(ClearRenderTargetView, view, channels);
}

static void create_images(void) {
    ID3D11Texture2D *screen, *depth;
    CHECK(IDXGISwapChain_GetBuffer(swapchain, 0, &IID_ID3D11Texture2D, (void **)&screen));
    CREATE(RenderTargetView, screen_view, RESOURCE(screen), NULL);
    ID3D11Texture2D_Release(screen);

    D3D11_TEXTURE2D_DESC image = picture(TARGET_SIDE, TARGET_SIDE, D3D11_USAGE_DEFAULT, D3D11_BIND_DEPTH_STENCIL);
    image.Format = DXGI_FORMAT_D32_FLOAT;
    CREATE(Texture2D, depth, &image, NULL);
    CREATE(DepthStencilView, depth_view, RESOURCE(depth), NULL);

    image = picture(TARGET_SIDE, TARGET_SIDE, D3D11_USAGE_DEFAULT, D3D11_BIND_RENDER_TARGET | D3D11_BIND_SHADER_RESOURCE);
    image.MipLevels = 0;
    image.MiscFlags = D3D11_RESOURCE_MISC_GENERATE_MIPS;
    CREATE(Texture2D, target, &image, NULL);
    CREATE(RenderTargetView, target_view, RESOURCE(target), NULL);
    CREATE(ShaderResourceView, target_source, RESOURCE(target), NULL);

    // The first is mapped each frame, the second is updated now and then, and the others never change.
    for (int index = 0; index < TEXTURES; index++) {
        uint32_t texels[TEXTURE_SIDE * TEXTURE_SIDE];
        paint(texels, TEXTURE_SIDE * 4, index);
        D3D11_USAGE usage = index == 0 ? D3D11_USAGE_DYNAMIC : index == 1 ? D3D11_USAGE_DEFAULT : D3D11_USAGE_IMMUTABLE;
        image = picture(TEXTURE_SIDE, TEXTURE_SIDE, usage, D3D11_BIND_SHADER_RESOURCE);
        CREATE(Texture2D, textures[index], &image, &(D3D11_SUBRESOURCE_DATA){texels, TEXTURE_SIDE * 4, 0});
        CREATE(ShaderResourceView, texture_sources[index], RESOURCE(textures[index]), NULL);
    }
    image = picture(4, 4, D3D11_USAGE_STAGING, 0);
    for (int slot = 0; slot < LATENCY; slot++) CREATE(Texture2D, corners[slot], &image, NULL);
}

static ID3D11Buffer *create_buffer(unsigned size, D3D11_USAGE usage, unsigned binds, const void *contents) {
    ID3D11Buffer *buffer;
    D3D11_BUFFER_DESC description = {size, usage, binds, picture(0, 0, usage, 0).CPUAccessFlags, 0, 0};
    CREATE(Buffer, buffer, &description, contents ? &(D3D11_SUBRESOURCE_DATA){contents, 0, 0} : NULL);
    return buffer;
}

static void create_buffers(void) {
    static const uint32_t at_rest[PARTICLES];
    vertices = create_buffer(RING_SPRITES * 4 * sizeof(Vertex), D3D11_USAGE_DYNAMIC, D3D11_BIND_VERTEX_BUFFER, NULL);
    constants = create_buffer(sizeof(Constants), D3D11_USAGE_DYNAMIC, D3D11_BIND_CONSTANT_BUFFER, NULL);
    ID3D11Buffer *indices = create_buffer(sizeof QUAD_INDICES, D3D11_USAGE_IMMUTABLE, D3D11_BIND_INDEX_BUFFER, QUAD_INDICES);
    unsigned binds = D3D11_BIND_UNORDERED_ACCESS | D3D11_BIND_SHADER_RESOURCE;
    particles = create_buffer(sizeof at_rest, D3D11_USAGE_DEFAULT, binds, at_rest);
    for (int slot = 0; slot < LATENCY; slot++) {
        particle_copies[slot] = create_buffer(sizeof at_rest, D3D11_USAGE_STAGING, 0, NULL);
    }
    D3D11_UNORDERED_ACCESS_VIEW_DESC written = {DXGI_FORMAT_R32_UINT, D3D11_UAV_DIMENSION_BUFFER, .Buffer = {0, PARTICLES}};
    D3D11_SHADER_RESOURCE_VIEW_DESC read = {DXGI_FORMAT_R32_UINT, D3D11_SRV_DIMENSION_BUFFER, .Buffer.NumElements = PARTICLES};
    CREATE(UnorderedAccessView, particle_view, RESOURCE(particles), &written);
    CREATE(ShaderResourceView, particle_source, RESOURCE(particles), &read);

    DO(IASetVertexBuffers, 0, 1, &vertices, &(UINT){sizeof(Vertex)}, &(UINT){0});
    DO(IASetIndexBuffer, indices, DXGI_FORMAT_R16_UINT, 0);
    DO(VSSetConstantBuffers, 0, 1, &constants);
    DO(PSSetConstantBuffers, 0, 1, &constants);
    DO(CSSetConstantBuffers, 0, 1, &constants);
}

static void create_state(void) {
    ID3D11VertexShader *place;
    ID3D11ComputeShader *move;
    ID3D11InputLayout *layout;
    ID3D11SamplerState *sampler;
    ID3DBlob *code = compile(SHADERS, "place", "vs_5_0");
    CREATE(VertexShader, place, CODE(code), NULL);
    CREATE(InputLayout, layout, &(D3D11_INPUT_ELEMENT_DESC){"POSITION", 0, DXGI_FORMAT_R32G32B32A32_FLOAT}, 1, CODE(code));
    code = compile(SHADERS, "shade", "ps_5_0");
    CREATE(PixelShader, shade, CODE(code), NULL);
    code = compile(SHADERS, "compose", "ps_5_0");
    CREATE(PixelShader, compose, CODE(code), NULL);
    code = compile(SHADERS, "move", "cs_5_0");
    CREATE(ComputeShader, move, CODE(code), NULL);

    D3D11_TEXTURE_ADDRESS_MODE clamp = D3D11_TEXTURE_ADDRESS_CLAMP;
    CREATE(SamplerState, sampler, &(D3D11_SAMPLER_DESC){D3D11_FILTER_MIN_MAG_MIP_LINEAR, clamp, clamp, clamp, .MaxLOD = 16});
    D3D11_RENDER_TARGET_BLEND_DESC over = {
        TRUE, D3D11_BLEND_SRC_ALPHA, D3D11_BLEND_INV_SRC_ALPHA, D3D11_BLEND_OP_ADD,
        D3D11_BLEND_ONE, D3D11_BLEND_ZERO, D3D11_BLEND_OP_ADD, D3D11_COLOR_WRITE_ENABLE_ALL,
    };
    CREATE(BlendState, blending, &(D3D11_BLEND_DESC){.RenderTarget = {over}});
    for (int slot = 0; slot < LATENCY; slot++) {
        for (int index = 0; index < QUERIES; index++) {
            CREATE(Query, occlusions[slot][index], &(D3D11_QUERY_DESC){D3D11_QUERY_OCCLUSION});
        }
        CREATE(Query, timestamps[slot], &(D3D11_QUERY_DESC){D3D11_QUERY_TIMESTAMP});
        CREATE(Query, events[slot], &(D3D11_QUERY_DESC){D3D11_QUERY_EVENT});
    }

    DO(IASetInputLayout, layout);
    DO(IASetPrimitiveTopology, D3D11_PRIMITIVE_TOPOLOGY_TRIANGLELIST);
    DO(VSSetShader, place, NULL, 0);
    DO(CSSetShader, move, NULL, 0);
    DO(PSSetSamplers, 0, 1, &sampler);
}

static void set_constants(unsigned frame, unsigned draw) {
    Constants values = {.step = {frame}};
    tint(values.tint, frame, draw);
    memcpy(map(constants, D3D11_MAP_WRITE_DISCARD).pData, &values, sizeof values);
    DO(Unmap, RESOURCE(constants), 0);
}

// Appends to the vertex buffer, and discards it when it is full.
static void draw_quad(const Vertex *corners) {
    static unsigned next;
    Vertex *ring = map(vertices, next ? D3D11_MAP_WRITE_NO_OVERWRITE : D3D11_MAP_WRITE_DISCARD).pData;
    memcpy(ring + 4 * next, corners, 4 * sizeof *corners);
    DO(Unmap, RESOURCE(vertices), 0);
    DO(DrawIndexed, 6, 0, 4 * next);
    next = (next + 1) % RING_SPRITES;
}

static void stream_textures(unsigned frame) {
    D3D11_MAPPED_SUBRESOURCE mapped = map(textures[0], D3D11_MAP_WRITE_DISCARD);
    paint(mapped.pData, mapped.RowPitch, 100 + frame);
    DO(Unmap, RESOURCE(textures[0]), 0);
    if (frame % 3 == 0) {
        uint32_t texels[TEXTURE_SIDE * TEXTURE_SIDE];
        paint(texels, TEXTURE_SIDE * 4, 200 + frame);
        DO(UpdateSubresource, RESOURCE(textures[1]), 0, NULL, texels, TEXTURE_SIDE * 4, 0);
    }
}

// The particles of each frame follow from those of the last, so a cut that loses them shows.
static void move_particles(unsigned frame) {
    set_constants(frame, 0);
    DO(PSSetShaderResources, 0, 2, (ID3D11ShaderResourceView *[2]){NULL});
    DO(CSSetUnorderedAccessViews, 0, 1, &particle_view, NULL);
    DO(Dispatch, 1, 1, 1);
    DO(CSSetUnorderedAccessViews, 0, 1, (ID3D11UnorderedAccessView *[1]){NULL}, NULL);
}

static void draw_sprites(unsigned frame) {
    clear(target_view, background(frame));
    DO(ClearDepthStencilView, depth_view, D3D11_CLEAR_DEPTH, 1, 0);
    DO(OMSetRenderTargets, 1, &target_view, depth_view);
    DO(RSSetViewports, 1, &(D3D11_VIEWPORT){0, 0, TARGET_SIDE, TARGET_SIDE, 0, 1});
    DO(PSSetShader, shade, NULL, 0);
    for (unsigned draw = 0; draw < options.draws; draw++) {
        Vertex corners[4];
        sprite(corners, frame, draw);
        set_constants(frame, draw);
        DO(OMSetBlendState, draw / 16 % 2 ? blending : NULL, NULL, ~0u);
        DO(PSSetShaderResources, 0, 1, &texture_sources[draw % TEXTURES]);
        ID3D11Asynchronous *query = draw < QUERIES ? (ID3D11Asynchronous *)occlusions[frame % LATENCY][draw] : NULL;
        if (query) DO(Begin, query);
        draw_quad(corners);
        if (query) DO(End, query);
    }
}

static void draw_screen(void) {
    Vertex corners[4];
    quad(corners, -1, 1, 2);
    DO(OMSetRenderTargets, 1, &screen_view, NULL);
    DO(GenerateMips, target_source);
    DO(RSSetViewports, 1, &(D3D11_VIEWPORT){0, 0, WIDTH, HEIGHT, 0, 1});
    DO(OMSetBlendState, NULL, NULL, ~0u);
    DO(PSSetShader, compose, NULL, 0);
    DO(PSSetShaderResources, 0, 2, (ID3D11ShaderResourceView *[]){target_source, particle_source});
    draw_quad(corners);
}

static void request_results(unsigned frame) {
    unsigned slot = frame % LATENCY;
    DO(CopyResource, RESOURCE(particle_copies[slot]), RESOURCE(particles));
    DO(CopySubresourceRegion, RESOURCE(corners[slot]), 0, 0, 0, 0, RESOURCE(target), 0, &(D3D11_BOX){0, 0, 0, 4, 4, 1});
    DO(End, (ID3D11Asynchronous *)timestamps[slot]);
    DO(End, (ID3D11Asynchronous *)events[slot]);
}

// Asks once: a query that is not ready by now is given up.
static int poll(ID3D11Query *query, void *result, unsigned size) {
    HRESULT ready = DO(GetData, (ID3D11Asynchronous *)query, result, size, D3D11_ASYNC_GETDATA_DONOTFLUSH);
    CHECK(ready);
    return ready == S_OK;
}

static void collect_results(unsigned frame) {
    static uint32_t expected[PARTICLES];
    unsigned slot = frame % LATENCY;
    const uint32_t *found = map(particle_copies[slot], D3D11_MAP_READ).pData;
    for (unsigned index = 0; index < PARTICLES; index++) {
        expected[index] = expected[index] * 3 + index + frame;
        expect("a particle", frame, found[index], expected[index]);
    }
    DO(Unmap, RESOURCE(particle_copies[slot]), 0);
    expect("the corner", frame, *(uint32_t *)map(corners[slot], D3D11_MAP_READ).pData, background(frame));
    DO(Unmap, RESOURCE(corners[slot]), 0);

    uint64_t result;
    poll(events[slot], &result, sizeof(BOOL));
    poll(timestamps[slot], &result, sizeof result);
    for (unsigned draw = 0; draw < QUERIES && draw < options.draws; draw++) {
        // Nothing hides the first sprite.
        if (poll(occlusions[slot][draw], &result, sizeof result) && draw == 0) {
            expect("the first sprite's area", frame, result, TARGET_SIDE / 8 * TARGET_SIDE / 8);
        }
    }
}

static void show_frame(unsigned frame) {
    handle_messages();
    if (frame > LATENCY) collect_results(frame - LATENCY);
    stream_textures(frame);
    move_particles(frame);
    draw_sprites(frame);
    draw_screen();
    request_results(frame);
    CHECK(IDXGISwapChain_Present(swapchain, 1, 0));
}

// As for a screenshot: through a new staging texture, which DXVK fills with zeros from the host.
static void read_back(unsigned number) {
    ID3D11Texture2D *staging;
    D3D11_TEXTURE2D_DESC image = picture(640, 480, D3D11_USAGE_STAGING, 0);
    CHECK(ID3D11Device_CreateTexture2D(device, &image, NULL, &staging));
    DO(CopyResource, RESOURCE(staging), RESOURCE(target));
    expect("the first pixel", number, *(uint32_t *)map(staging, D3D11_MAP_READ).pData, 0xff00ff00);
    DO(Unmap, RESOURCE(staging), 0);
    ID3D11Texture2D_Release(staging);
}

int main(int count, char **words) {
    parse_options(words);
    if (options.readbacks) {
        CHECK(D3D11CreateDevice(NULL, D3D_DRIVER_TYPE_HARDWARE, NULL, 0, NULL, 0, D3D11_SDK_VERSION, &device, NULL, &context));
        D3D11_TEXTURE2D_DESC image = picture(640, 480, D3D11_USAGE_DEFAULT, D3D11_BIND_RENDER_TARGET);
        CREATE(Texture2D, target, &image, NULL);
        CREATE(RenderTargetView, target_view, RESOURCE(target), NULL);
        clear(target_view, 0xff00ff00);
        run(read_back, options.readbacks, 0);
    } else {
        DXGI_SWAP_CHAIN_DESC chain = {
            .BufferDesc = {WIDTH, HEIGHT, .Format = DXGI_FORMAT_B8G8R8A8_UNORM},
            .SampleDesc = {1, 0},
            .BufferUsage = DXGI_USAGE_RENDER_TARGET_OUTPUT,
            .BufferCount = 2,
            .OutputWindow = open_window(),
            .Windowed = TRUE,
        };
        CHECK(D3D11CreateDeviceAndSwapChain(NULL, D3D_DRIVER_TYPE_HARDWARE, NULL, 0, NULL, 0, D3D11_SDK_VERSION, &chain,
                                            &swapchain, &device, NULL, &context));
        owned[owned_count++] = (IUnknown *)swapchain;
        create_images();
        create_buffers();
        create_state();
        run(show_frame, options.frames, options.frames / 4);
    }
    DO(ClearState);
    while (owned_count) {
        IUnknown *object = owned[--owned_count];
        IUnknown_Release(object);
    }
    DO(Release);
    return ID3D11Device_Release(device) != 0;
}
