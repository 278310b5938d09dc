cmake_minimum_required(VERSION 3.22)
project(shflbw VERSION 0.1.0 LANGUAGES C CXX
        DESCRIPTION "Shfl-BW pruning with sparse kernels that are measurably faster")

option(SHFLBW_TESTS "Build the tests" OFF)
option(SHFLBW_MPI "Let the program run under mpirun, if MPI is found" ${PROJECT_IS_TOP_LEVEL})
option(SHFLBW_WERROR "Treat compiler warnings as errors" OFF)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

include(cmake/Dependencies.cmake)
include(cmake/Targets.cmake)
include(cmake/Cuda.cmake)

foreach(folder core core/collectives layers optim prune models data app api)
  add_subdirectory(${folder})
endforeach()

if(PROJECT_IS_TOP_LEVEL)
  add_subdirectory(bench EXCLUDE_FROM_ALL)
  add_subdirectory(examples EXCLUDE_FROM_ALL)
  include(cmake/Install.cmake)
else()
  set_target_properties(shflbw shflbw_collectives PROPERTIES EXCLUDE_FROM_ALL ON)
endif()

if(SHFLBW_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
