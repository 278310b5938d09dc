# The two extensions. `_engine` serves shflbw.torch, and loads no image or text library; `_models`
# serves Translator and Classifier. pyproject.toml has the settings that linking them needs, so any
# other build has them only for the lint.
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
execute_process(COMMAND ${Python_EXECUTABLE} -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)
if(NOT SKBUILD)
  set_directory_properties(PROPERTIES EXCLUDE_FROM_ALL ON)
endif()
set(CMAKE_UNITY_BUILD OFF)
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/binding ${SHFLBW_INCLUDE_DIR}/shflbw/python SYMBOLIC)

function(shflbw_add_extension name library)
  list(TRANSFORM ARGN PREPEND binding/)
  nanobind_add_module(${name} STABLE_ABI NB_DOMAIN shflbw NB_SUPPRESS_WARNINGS binding/errors.cpp ${ARGN})
  shflbw_configure(${name})
  target_link_libraries(${name} PRIVATE ${library})
  if(SKBUILD)
    target_link_libraries(${name} PRIVATE shflbw::engine)
  endif()
  # PyTorch has libraries of its own in the process, so only the entry point is visible.
  set(exports ${CMAKE_CURRENT_BINARY_DIR}/${name}.map)
  file(CONFIGURE OUTPUT ${exports} CONTENT "{ global: PyInit_${name}; local: *; };\n")
  target_link_options(${name} PRIVATE LINKER:--version-script=${exports} LINKER:--as-needed)
  if(SKBUILD)
    set_target_properties(${name} PROPERTIES INSTALL_RPATH $ORIGIN/lib)
    install(TARGETS ${name} DESTINATION shflbw)
  endif()
endfunction()

shflbw_add_extension(_engine shflbw::engine
                     arrays.cpp engine.cpp int8.cpp kernel.cpp pruning.cpp training.cpp
                     weight_file.cpp)
shflbw_add_extension(_models shflbw::shflbw models.cpp)
if(SHFLBW_ONNX)
  add_dependencies(_engine shflbw_onnx)
endif()
if(SKBUILD)
  set(exports ${CMAKE_CURRENT_BINARY_DIR}/libraries.map)
  file(CONFIGURE OUTPUT ${exports} CONTENT "{ global: _Z*6shflbw*; local: *; };\n")
  foreach(library shflbw_engine shflbw_library)
    target_link_options(${library} PRIVATE LINKER:--version-script=${exports},--as-needed,-Bsymbolic-functions)
  endforeach()
  set_target_properties(shflbw shflbw_engine shflbw_library PROPERTIES INSTALL_RPATH $ORIGIN/../lib)
  install(TARGETS shflbw_engine shflbw_library DESTINATION shflbw/lib)
  install(TARGETS shflbw DESTINATION shflbw/bin)
  install(DIRECTORY ${PROJECT_SOURCE_DIR}/configs DESTINATION shflbw)
endif()
