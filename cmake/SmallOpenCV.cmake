# cmake -DPREFIX=FOLDER -P cmake/SmallOpenCV.cmake builds the OpenCV that the wheel and the GPU
# archive link statically. Debian's loads 180 MB of libraries, some under the GPL, for one call.
cmake_minimum_required(VERSION 3.22)
include(${CMAKE_CURRENT_LIST_DIR}/../kernels/cmake/Download.cmake)

# The OpenCV team's source package for Python holds the whole of OpenCV.
set(name opencv-python-headless-4.10.0.84)
set(archive https://files.pythonhosted.org/packages/2f/7e/d20f68a5f1487adf19d74378d349932a386b1ece3be9be9915e5986db468/${name}.tar.gz)
if(DEFINED ENV{SHFLBW_OPENCV_ARCHIVE})
  set(archive $ENV{SHFLBW_OPENCV_ARCHIVE})
endif()
if(EXISTS ${PREFIX}/licences)
  return()
endif()

set(work ${PREFIX}/work)
set(source ${work}/${name}/opencv)
shflbw_unpack_pinned(NAME OpenCV SOURCE ${archive} FOLDER ${work}
  SHA256 f2017c6101d7c2ef8d7bc3b414c37ff7f54d64413a1847d89970b6b7069b4e1a
  ADVICE "Give the absolute path of ${name}.tar.gz in the environment, as SHFLBW_OPENCV_ARCHIVE.")

set(off ADE AVIF EIGEN FFMPEG FLATBUFFERS GSTREAMER GTK IMGCODEC_HDR IMGCODEC_PFM IMGCODEC_SUNRASTER IPP
        ITT JASPER LAPACK OBSENSOR OPENCL OPENEXR OPENJPEG PROTOBUF PTHREADS_PF V4L VA VA_INTEL VTK 1394)
list(TRANSFORM off REPLACE "(.+)" "-DWITH_\\1=OFF")
# Debian's libtiff loads JBIG, which is under the GPL. The time goes to the codecs, so OpenCV's own
# code is built quickly, and for one instruction set.
execute_process(COMMAND_ERROR_IS_FATAL ANY OUTPUT_QUIET COMMAND ${CMAKE_COMMAND}
  -S ${source} -B ${work}/build -G Ninja ${off} -DCMAKE_INSTALL_PREFIX=${PREFIX}
  -DCMAKE_BUILD_TYPE=Release "-DCMAKE_CXX_FLAGS_RELEASE=-O1 -DNDEBUG" -DCPU_DISPATCH=
  -DBUILD_LIST=imgcodecs -DBUILD_SHARED_LIBS=OFF -DBUILD_TIFF=ON -DBUILD_TESTS=OFF
  -DBUILD_PERF_TESTS=OFF -DBUILD_opencv_apps=OFF -DBUILD_JAVA=OFF -DOPENCV_PYTHON_SKIP_DETECTION=ON
  -DCV_TRACE=OFF -DENABLE_CCACHE=ON)
execute_process(COMMAND_ERROR_IS_FATAL ANY OUTPUT_QUIET
                COMMAND ${CMAKE_COMMAND} --build ${work}/build --target install)
file(MAKE_DIRECTORY ${PREFIX}/licences)
file(COPY_FILE ${source}/LICENSE ${PREFIX}/licences/opencv.txt)
file(COPY_FILE ${source}/3rdparty/libtiff/COPYRIGHT ${PREFIX}/licences/libtiff.txt)
file(COPY_FILE ${PREFIX}/share/licenses/opencv4/SoftFloat-COPYING.txt ${PREFIX}/licences/softfloat.txt)
file(REMOVE_RECURSE ${work})
