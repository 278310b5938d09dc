#pragma once

// Settings of the whole process that hold while it trains.

#include <array>
#include <csignal>

namespace shflbw {

/// Turns the first SIGINT or SIGTERM into a request to stop. A second SIGINT ends the process.
class StopSignals {
 public:
  StopSignals();
  ~StopSignals();
  StopSignals(const StopSignals&) = delete;
  StopSignals& operator=(const StopSignals&) = delete;

  static bool received();

 private:
  std::array<struct sigaction, 2> previous_{};
};

/// Makes the compute threads treat denormal floats as zero. Decayed weights and moments reach that
/// range, where CPUs are many times slower.
class FlushDenormals {
 public:
  FlushDenormals();
  ~FlushDenormals();
  FlushDenormals(const FlushDenormals&) = delete;
  FlushDenormals& operator=(const FlushDenormals&) = delete;

 private:
  /// The calling thread's setting, which a program that uses the library may have chosen.
  bool flushed_before_;
};

}  // namespace shflbw
