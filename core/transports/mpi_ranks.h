#pragma once

// Defined only in builds with MPI.

#include <shflbw/core/collectives.h>

namespace shflbw {

/// Starts MPI, which a process can do once. Destroying the result ends MPI and waits for the other
/// ranks. Tensors on a GPU travel through host memory.
std::unique_ptr<Ranks> start_mpi();

/// Ends every rank, and the launcher with `status`.
void abort_mpi(int status);

}  // namespace shflbw
