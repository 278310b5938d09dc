# cmake --install, find_package(shflbw) and the Debian package.

include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

# Every installed header is a promise; docs/library.md says of what. These are the ones that users
# include, then the ones that those need.
set(public_headers
  api/weights.h core/ops/loss.h core/ops/pooling.h layers/conv2d.h layers/linear.h
  layers/weight.h optim/optimizer.h prune/schedule.h prune/search.h

  core/autograd.h core/conv_geometry.h core/device.h core/dtype.h core/error.h core/ops/batch_norm.h
  core/packed_kernel.h core/shape.h core/sparse/mask.h core/tensor.h layers/affine.h layers/module.h
  layers/masking.h layers/norm.h layers/packing.h layers/parameter.h prune/config.h
  kernels/activation.h kernels/conv_geometry.h kernels/dtype.h kernels/input_error.h kernels/layout.h
  kernels/shape.h)
if(NOT SHFLBW_ENGINE_ONLY)
  list(APPEND public_headers api/model_file.h api/run.h)
endif()
foreach(header IN LISTS public_headers)
  cmake_path(GET header PARENT_PATH folder)
  install(FILES ${header} DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/shflbw/${folder})
endforeach()

install(TARGETS shflbw_engine EXPORT shflbw-targets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
if(NOT SHFLBW_ENGINE_ONLY)
  install(TARGETS shflbw_library EXPORT shflbw-targets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
  # CUDA's libraries are seldom on the loader's path.
  set_target_properties(shflbw PROPERTIES INSTALL_RPATH_USE_LINK_PATH ${SHFLBW_WITH_CUDA})
  install(TARGETS shflbw)
  install(DIRECTORY configs DESTINATION ${CMAKE_INSTALL_DATADIR}/shflbw)
endif()
install(DIRECTORY docs examples DESTINATION ${CMAKE_INSTALL_DOCDIR} PATTERN build EXCLUDE)
install(FILES LICENSE README.md DESTINATION ${CMAKE_INSTALL_DOCDIR})
# The manual links to these pages.
foreach(folder bench configs/table1 core/transports kernels kernels/cpu kernels/cpu/f32 kernels/cpu/int8
               kernels/cpu/training kernels/cuda onnx prune python tasks/import tests tests/cuda)
  install(FILES ${folder}/README.md DESTINATION ${CMAKE_INSTALL_DOCDIR}/${folder})
endforeach()

set(package ${PROJECT_BINARY_DIR}/package)
set(package_destination ${CMAKE_INSTALL_LIBDIR}/cmake/shflbw)
configure_file(cmake/shflbw-config.cmake.in ${package}/shflbw-config.cmake @ONLY)
write_basic_package_version_file(${package}/shflbw-config-version.cmake COMPATIBILITY SameMajorVersion)
install(EXPORT shflbw-targets NAMESPACE shflbw:: DESTINATION ${package_destination})
install(FILES ${package}/shflbw-config.cmake ${package}/shflbw-config-version.cmake
              cmake/Libraries.cmake kernels/cmake/Versions.cmake
        DESTINATION ${package_destination})

set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_MAINTAINER "The shflbw project")
set(CPACK_DEBIAN_PACKAGE_SECTION science)
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION "The shflbw program, its configs and its C++ library.")
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS_PRIVATE_DIRS ${CUDAToolkit_LIBRARY_DIR})
# The data of quickstart.yaml, and what programs that link the library need.
set(recommended dataset-fashion-mnist ${SHFLBW_LIBRARY_PACKAGES})
if(SHFLBW_WITH_MPI)
  list(APPEND recommended openmpi-bin)
endif()
list(JOIN recommended ", " CPACK_DEBIAN_PACKAGE_RECOMMENDS)
include(CPack)
