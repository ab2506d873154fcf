const [viewer, viewed, zoomText, texelText, stage, large] =
  ["viewer", "viewed", "zoom", "texel", "stage", "large"].map(id => document.getElementById(id));
const sources = new Map();
let shown, zoom, pointed;

// Each picture's script calls this, with its bytes as the red, green and blue of another picture.
function takeTexels(of, about, address) {
  const packed = new Image();
  packed.onload = () => {
    sources.set(of, { ...about, packed });
    showTexel();
  };
  packed.src = address;
}

function bytesAt({ packed, bytes }, start) {
  const canvas = Object.assign(document.createElement("canvas"), { width: packed.width, height: 2 });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  const rowBytes = 3 * packed.width;
  context.drawImage(packed, 0, -Math.floor(start / rowBytes));
  const rows = context.getImageData(0, 0, packed.width, 2).data.filter((_, index) => index % 4 != 3);
  return [...rows.subarray(start % rowBytes, start % rowBytes + bytes)];
}

function float(stored, bits) {
  if (bits >= 32) {
    const { buffer } = BigUint64Array.of(stored);
    return bits == 64 ? new Float64Array(buffer)[0] : +new Float32Array(buffer)[0].toPrecision(9);
  }
  const number = Number(stored), fractionBits = Math.min(bits, 15) - 5;
  const exponent = number >> fractionBits & 31, fraction = number % 2 ** fractionBits / 2 ** fractionBits;
  const size = exponent == 31 ? (fraction ? NaN : Infinity) : exponent ? (1 + fraction) * 2 ** (exponent - 15) : fraction / 16384;
  return number >> 15 ? -size : size;
}

function describe(bytes, { name, shift, bits, numeric }) {
  const all = bytes.reduceRight((wide, byte) => wide << 8n | BigInt(byte), 0n) >> BigInt(shift);
  const stored = BigInt.asUintN(bits, all), signed = BigInt.asIntN(bits, all);
  const normalised = (number, most) => `${number} (${Math.max(Number(number) / most, -1).toFixed(bits > 10 ? 7 : 3)})`;
  const texts = {
    float: () => float(stored, bits),
    uint: () => stored,
    sint: () => signed,
    unorm: () => normalised(stored, 2 ** bits - 1),
    snorm: () => normalised(signed, 2 ** (bits - 1) - 1),
  };
  return `${name} ${texts[numeric]()}`;
}

function showTexel() {
  const source = sources.get(shown);
  if (!source || !pointed) return;
  const [x, y] = pointed, bytes = bytesAt(source, (y * source.width + x) * source.bytes);
  const layer = large.naturalHeight > source.height ? ` of layer ${Math.floor(y / source.height)}` : "";
  texelText.textContent = `${x},${y % source.height}${layer}: ${source.channels.map(it => describe(bytes, it)).join(", ")}`;
}

// Keeps the point at x and y of the stage where it is.
function setZoom(to, x = stage.clientWidth / 2, y = stage.clientHeight / 2) {
  const from = zoom, left = stage.scrollLeft + x, top = stage.scrollTop + y;
  zoom = Math.min(Math.max(to, 1 / 16), 64);
  large.style.width = `${large.naturalWidth * zoom}px`;
  zoomText.textContent = `${zoom * 100}%`;
  stage.scrollTo(left * zoom / from - x, top * zoom / from - y);
}

for (const link of document.querySelectorAll("[data-texels]")) {
  link.onclick = event => {
    event.preventDefault();
    shown = viewed.textContent = link.closest("figure").id;
    pointed = null;
    texelText.textContent = "Point at a texel for its value.";
    if (!sources.has(shown)) document.head.append(Object.assign(document.createElement("script"), { src: link.dataset.texels }));
    large.src = link.href;
    viewer.showModal();
    large.decode().then(() => {
      zoom = 2 ** Math.floor(Math.log2(Math.min(stage.clientWidth / large.naturalWidth, stage.clientHeight / large.naturalHeight)));
      setZoom(zoom);
    });
  };
}
large.onpointermove = large.onpointerdown = event => {
  const place = (offset, side) => Math.min(Math.max(Math.floor(offset / zoom), 0), side - 1);
  pointed = [place(event.offsetX, large.naturalWidth), place(event.offsetY, large.naturalHeight)];
  showTexel();
};
stage.onwheel = event => {
  event.preventDefault();
  const box = stage.getBoundingClientRect();
  setZoom(event.deltaY < 0 ? zoom * 2 : zoom / 2, event.clientX - box.left, event.clientY - box.top);
};
document.getElementById("larger").onclick = () => setZoom(zoom * 2);
document.getElementById("smaller").onclick = () => setZoom(zoom / 2);
