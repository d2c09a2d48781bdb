# The static library gzattn_core: the host code, and the kernel once per instruction set.
include(CheckCXXCompilerFlag)
find_package(Threads REQUIRED)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The kernel needs GCC or Clang on a POSIX system")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# The backward pass relies on recomputing the forward pass's bits, so only our own fma may fuse.
add_compile_options(-Wall -Wextra -ffp-contract=off)
# The loops that matter are unrolled by hand, and -O3 takes twice as long over the others.
add_compile_options($<$<CONFIG:Release>:-O2>)

add_library(gzattn_core STATIC
  host/check.cpp host/dispatch.cpp host/passes.cpp host/schedule.cpp host/threads.cpp
  pages/host.cpp layers/run.cpp)
set_target_properties(gzattn_core PROPERTIES UNITY_BUILD ON)
target_link_libraries(gzattn_core PUBLIC Threads::Threads ${CMAKE_DL_LIBS})
target_include_directories(gzattn_core PUBLIC .)
target_compile_features(gzattn_core PUBLIC cxx_std_17)

function(add_build table source name)
  add_library(${table}_${name} OBJECT ${source})
  target_compile_options(${table}_${name} PRIVATE -DGZ_NAME=${table}_${name} ${ARGN})
  target_sources(gzattn_core PRIVATE $<TARGET_OBJECTS:${table}_${name}>)
  target_compile_definitions(gzattn_core PRIVATE GZ_HAS_${name})
endfunction()

function(add_kernel name)
  add_build(kernels kernel/kernel.cpp ${name} ${ARGN})
  add_build(pages pages/kernel.cpp ${name} ${ARGN})
endfunction()

add_kernel(plain)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  set(avx2 -mavx2 -mfma -mf16c)
  set(avx512 ${avx2} -mavx512f -mavx512dq -mavx512bw -mavx512vl -DGZ_AVX512)
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)  # GCC 12 flags its own headers' undefined operands
    list(APPEND avx512 -Wno-uninitialized -Wno-maybe-uninitialized)
  endif()
  add_kernel(avx2 ${avx2} -DGZ_AVX2)
  add_kernel(avx512 ${avx512})
  add_build(pages pages/kernel.cpp avx512vnni ${avx512} -mavx512vnni -DGZ_BYTE_DOT)
  check_cxx_compiler_flag(-mavx512bf16 HAS_BF16_FLAG)
  if(HAS_BF16_FLAG)
    add_build(kernels kernel/kernel.cpp avx512bf16 ${avx512} -mavx512bf16 -DGZ_BF16_DOT)
  endif()
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_kernel(neon -DGZ_NEON)
  add_build(pages pages/kernel.cpp neondot -DGZ_NEON -march=armv8.2-a+dotprod -DGZ_BYTE_DOT)
endif()
