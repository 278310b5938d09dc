# A project of its own, as yours would be. It uses an installed shflbw, or with
# -DSHFLBW_REPOSITORY=URL_OR_FOLDER fetches and builds one. With -DSHFLBW_ENGINE_ONLY=ON it builds
# only the examples that need no image, text or YAML library.
cmake_minimum_required(VERSION 3.22)
project(shflbw_examples LANGUAGES CXX)

if(SHFLBW_REPOSITORY)
  include(FetchContent)
  FetchContent_Declare(shflbw GIT_REPOSITORY ${SHFLBW_REPOSITORY} GIT_TAG origin/HEAD)
  FetchContent_MakeAvailable(shflbw)
elseif(PROJECT_IS_TOP_LEVEL AND SHFLBW_ENGINE_ONLY)
  find_package(shflbw 0.1 REQUIRED COMPONENTS engine)
elseif(PROJECT_IS_TOP_LEVEL)
  find_package(shflbw 0.1 REQUIRED)
endif()

foreach(example multiply own_model search_mask)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE shflbw::engine)
endforeach()

if(NOT SHFLBW_ENGINE_ONLY)
  foreach(example classify run_config translate)
    add_executable(${example} ${example}.cpp)
    target_link_libraries(${example} PRIVATE shflbw::shflbw)
  endforeach()
endif()
