# A project of its own, as yours would be. It uses an installed shflbw, or with
# -DSHFLBW_REPOSITORY=URL_OR_FOLDER fetches and builds one.
cmake_minimum_required(VERSION 3.22)
project(shflbw_examples LANGUAGES CXX)

if(SHFLBW_REPOSITORY)
  include(FetchContent)
  FetchContent_Declare(shflbw GIT_REPOSITORY ${SHFLBW_REPOSITORY} GIT_TAG origin/HEAD)
  FetchContent_MakeAvailable(shflbw)
elseif(PROJECT_IS_TOP_LEVEL)
  find_package(shflbw 0.1 REQUIRED)
endif()

foreach(example classify multiply own_model search_mask translate)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE shflbw::shflbw)
endforeach()
