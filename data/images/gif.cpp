#include <algorithm>
#include <array>
#include <string>

#include <shflbw/core/check.h>
#include <shflbw/core/io/byte_reader.h>
#include <shflbw/data/images/gif.h>

namespace shflbw {
namespace {

struct GifFrame {
  ImageSize canvas;
  Region place;
  /// Red, green and blue for each index.
  std::string_view palette;
  /// The index of the canvas around the frame.
  uint8_t backdrop = 0;
  bool is_interlaced = false;
  int index_bits = 0;
  std::string codes;
};

[[noreturn]] void fail_damaged_gif() {
  fail_input("the GIF data is damaged");
}

std::string_view take_gif_palette(ByteReader& reader, uint8_t flags) {
  return reader.take((flags & 0x80) != 0 ? 3 * (2 << (flags & 7)) : 0);
}

std::string take_gif_blocks(ByteReader& reader) {
  std::string joined;
  while (const auto length = reader.read<uint8_t>()) joined += reader.take(length);
  return joined;
}

GifFrame first_gif_frame(std::string_view bytes) {
  constexpr uint8_t kGraphicControl = 0xf9;
  ByteReader reader(bytes);
  GifFrame frame;
  reader.take(6);
  frame.canvas.width = reader.read<uint16_t>();
  frame.canvas.height = reader.read<uint16_t>();
  const auto screen_flags = reader.read<uint8_t>();
  reader.take(2);
  frame.palette = take_gif_palette(reader, screen_flags);
  // A comma starts a frame, and an exclamation mark an extension. Some writers pad between them.
  for (char mark = reader.read<char>(); mark != ','; mark = reader.read<char>()) {
    if (mark == ';') fail_input("the GIF has no frame");
    if (mark != '!') continue;
    const auto label = reader.read<uint8_t>();
    const std::string data = take_gif_blocks(reader);
    const bool names_transparent_index =
        label == kGraphicControl && data.size() >= 4 && (data[0] & 1) != 0;
    if (names_transparent_index) frame.backdrop = static_cast<uint8_t>(data[3]);
  }
  Region& place = frame.place;
  for (int64_t* field : {&place.left, &place.top, &place.size.width, &place.size.height})
    *field = reader.read<uint16_t>();
  frame.canvas = {std::max(frame.canvas.height, place.top + place.size.height),
                  std::max(frame.canvas.width, place.left + place.size.width)};
  const auto flags = reader.read<uint8_t>();
  frame.is_interlaced = (flags & 0x40) != 0;
  if (const std::string_view own = take_gif_palette(reader, flags); !own.empty())
    frame.palette = own;
  frame.index_bits = reader.read<uint8_t>();
  frame.codes = take_gif_blocks(reader);
  return frame;
}

// LZW. Each phrase is an earlier one and the index after it, so it is a stretch of the output.
std::vector<uint8_t> expand_gif_codes(const GifFrame& frame) {
  struct Phrase {
    size_t start = 0;
    size_t length = 0;
  };
  constexpr int kMostCodeBits = 12;
  if (frame.index_bits < 1 || frame.index_bits > 8) fail_damaged_gif();
  const size_t reset = size_t{1} << frame.index_bits;
  const size_t first_phrase = reset + 2;
  const auto wanted = static_cast<size_t>(frame.place.size.height * frame.place.size.width);
  std::vector<uint8_t> indices;
  std::vector<Phrase> phrases;
  int code_bits = frame.index_bits + 1;
  uint32_t held = 0;
  int held_bits = 0;
  for (size_t at = 0; indices.size() < wanted;) {
    for (; held_bits < code_bits; held_bits += 8) {
      if (at == frame.codes.size()) fail_damaged_gif();
      held |= uint32_t{static_cast<uint8_t>(frame.codes[at++])} << held_bits;
    }
    const size_t code = held & ((1U << code_bits) - 1);
    held >>= code_bits;
    held_bits -= code_bits;
    if (code == reset) {
      phrases.clear();
      code_bits = frame.index_bits + 1;
      continue;
    }
    const size_t start = indices.size();
    if (code < reset) {
      indices.push_back(static_cast<uint8_t>(code));
    } else if (code >= first_phrase && code - first_phrase < phrases.size()) {
      // One by one, since the newest phrase ends with the first index that it writes.
      const Phrase phrase = phrases[code - first_phrase];
      for (size_t i = 0; i < phrase.length; ++i) indices.push_back(indices[phrase.start + i]);
    } else {
      fail_damaged_gif();
    }
    const size_t next_code = first_phrase + phrases.size();
    if (next_code >> kMostCodeBits != 0) continue;
    phrases.push_back({start, indices.size() - start + 1});
    if (next_code >> code_bits != 0) ++code_bits;
  }
  return indices;
}

// The frame's rows in the order in which they are stored.
std::vector<int64_t> stored_gif_rows(const GifFrame& frame) {
  using Passes = std::vector<std::array<int64_t, 2>>;
  const Passes passes =
      frame.is_interlaced ? Passes{{0, 8}, {4, 8}, {2, 4}, {1, 2}} : Passes(1, {0, 1});
  std::vector<int64_t> rows;
  for (const auto& [first, step] : passes) {
    for (int64_t row = first; row < frame.place.size.height; row += step) rows.push_back(row);
  }
  return rows;
}

}  // namespace

ImageSize gif_size(std::string_view bytes) {
  return first_gif_frame(bytes).canvas;
}

Image decode_gif(std::string_view bytes) {
  const GifFrame frame = first_gif_frame(bytes);
  const std::vector<uint8_t> indices = expand_gif_codes(frame);
  // Without a palette the indices are grey levels. Those beyond a palette are black.
  std::array<uint8_t, size_t{3} * 256> colours{};
  for (size_t i = 0; frame.palette.empty() && i < colours.size(); ++i) colours[i] = i / 3;
  std::ranges::copy(frame.palette, colours.begin());

  const int64_t count = frame.canvas.height * frame.canvas.width;
  std::vector<uint8_t> pixels(3 * count);
  const auto paint = [&](int64_t pixel, size_t index) {
    std::copy_n(&colours[3 * index], 3, &pixels[3 * pixel]);
  };
  for (int64_t pixel = 0; pixel < count; ++pixel) paint(pixel, frame.backdrop);
  for (size_t next = 0; const int64_t row : stored_gif_rows(frame)) {
    const int64_t first = (frame.place.top + row) * frame.canvas.width + frame.place.left;
    for (int64_t x = 0; x < frame.place.size.width; ++x) paint(first + x, indices[next++]);
  }
  return Image::from(frame.canvas, 3, std::move(pixels));
}

}  // namespace shflbw
