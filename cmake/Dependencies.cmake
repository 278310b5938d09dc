include(${PROJECT_SOURCE_DIR}/kernels/cmake/Versions.cmake)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  shflbw_check_version(GCC ${CMAKE_CXX_COMPILER_VERSION} OLDEST 11 UNTRIED 15 ADVICE
    "Install a later one, and configure a new build folder with -DCMAKE_CXX_COMPILER=g++-12 or the like.")
elseif(CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
  shflbw_check_version(Clang ${CMAKE_CXX_COMPILER_VERSION} OLDEST 16 UNTRIED 20 ADVICE
    "Install a later one, and configure a new build folder with -DCMAKE_CXX_COMPILER=clang++-19 or the like.")
else()
  message(WARNING "shflbw is written for GCC and Clang, and ${CMAKE_CXX_COMPILER_ID} may not build it.")
endif()

include(${CMAKE_CURRENT_LIST_DIR}/Libraries.cmake)
get_property(SHFLBW_LIBRARY_PACKAGES GLOBAL PROPERTY SHFLBW_VENDOR_PACKAGES)
list(APPEND SHFLBW_LIBRARY_PACKAGES libfmt-dev zlib1g-dev)

# The rest is needed only to build.
include(${PROJECT_SOURCE_DIR}/kernels/cmake/Highway.cmake)
find_package(Eigen3 3.4 REQUIRED NO_MODULE)
find_package(nlohmann_json 3.10 REQUIRED)
if(SHFLBW_ENGINE_ONLY)
  return()
endif()
shflbw_find_vendor(cli11 HEADER CLI/CLI.hpp PACKAGE libcli11-dev)

set(SHFLBW_WITH_MPI OFF)
if(SHFLBW_MPI)
  find_package(MPI QUIET COMPONENTS C)
endif()
if(SHFLBW_MPI AND MPI_C_FOUND)
  set(SHFLBW_WITH_MPI ON)
  add_library(vendor::mpi INTERFACE IMPORTED)
  target_link_libraries(vendor::mpi INTERFACE MPI::MPI_C)
  target_compile_definitions(vendor::mpi INTERFACE SHFLBW_WITH_MPI OMPI_SKIP_MPICXX MPICH_SKIP_MPICXX)
endif()
