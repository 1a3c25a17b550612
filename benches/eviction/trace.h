// A trace of requests: one big-endian 32-bit key for each, plain or compressed with xz.
#pragma once

#include <cstdint>
#include <filesystem>
#include <vector>

namespace bench {

/// Throws if the file cannot be read, is empty, or ends within a key.
std::vector<uint32_t> read_trace(const std::filesystem::path &path);

} // namespace bench
