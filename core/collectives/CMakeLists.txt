# The transports between ranks. Only the program links them, so the library's users need no MPI.
add_library(shflbw_collectives STATIC job.cpp)
shflbw_configure(shflbw_collectives)
target_link_libraries(shflbw_collectives PUBLIC shflbw::core)

if(SHFLBW_MPI AND MPI_C_FOUND)
  target_sources(shflbw_collectives PRIVATE mpi_ranks.cpp)
  target_compile_definitions(shflbw_collectives PRIVATE SHFLBW_MPI OMPI_SKIP_MPICXX MPICH_SKIP_MPICXX)
  target_link_libraries(shflbw_collectives PRIVATE MPI::MPI_C)
endif()
