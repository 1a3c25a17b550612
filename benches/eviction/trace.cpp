#include "trace.h"

#include <lzma.h>

#include <array>
#include <fstream>
#include <iterator>
#include <memory>
#include <stdexcept>

namespace bench {
namespace {

using Bytes = std::vector<uint8_t>;

Bytes decompress(const Bytes &packed, const std::filesystem::path &path) {
  lzma_stream stream = LZMA_STREAM_INIT;
  const std::unique_ptr<lzma_stream, void (*)(lzma_stream *)> owner(&stream, lzma_end);
  lzma_ret status = lzma_stream_decoder(&stream, UINT64_MAX, LZMA_CONCATENATED);
  stream.next_in = packed.data();
  stream.avail_in = packed.size();
  Bytes bytes;
  std::array<uint8_t, 65536> piece{};
  while (status == LZMA_OK) {
    stream.next_out = piece.data();
    stream.avail_out = piece.size();
    status = lzma_code(&stream, LZMA_FINISH);
    bytes.insert(bytes.end(), piece.data(), stream.next_out);
  }
  if (status != LZMA_STREAM_END) {
    throw std::runtime_error(path.string() + " is damaged, or is no xz file");
  }
  return bytes;
}

} // namespace

std::vector<uint32_t> read_trace(const std::filesystem::path &path) {
  std::ifstream file(path, std::ios::binary);
  if (!file) {
    throw std::runtime_error("cannot read " + path.string());
  }
  Bytes bytes{std::istreambuf_iterator<char>(file), {}};
  if (path.extension() == ".xz") {
    bytes = decompress(bytes, path);
  }
  if (bytes.empty() || bytes.size() % sizeof(uint32_t) != 0) {
    throw std::runtime_error(path.string() + " does not consist of 32-bit keys");
  }
  std::vector<uint32_t> keys(bytes.size() / sizeof(uint32_t));
  for (size_t at = 0; at < bytes.size(); ++at) {
    uint32_t &key = keys[at / sizeof(uint32_t)];
    key = key << 8U | bytes[at];
  }
  return keys;
}

} // namespace bench
