cmake_minimum_required(VERSION 3.18...3.30)
project(gzattn LANGUAGES CXX)

# The last component is empty where the stable ABI cannot be used. nanobind then ignores STABLE_ABI.
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)

add_subdirectory(csrc)
set(CMAKE_UNITY_BUILD ON)  # nanobind's files would each read the same large headers
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)
add_compile_options($<$<CONFIG:Release>:-O2>)
nanobind_add_module(_kernel STABLE_ABI NB_STATIC NOMINSIZE csrc/module.cpp)  # it holds the link finder
target_link_libraries(_kernel PRIVATE gzattn_core)
add_library(gzattn-ggml MODULE csrc/ggml/backend.cpp)  # it loads no Python
target_link_libraries(gzattn-ggml PRIVATE gzattn_core)
target_compile_options(gzattn-ggml PRIVATE -Wall -Wextra)
set_target_properties(gzattn-ggml PROPERTIES CXX_VISIBILITY_PRESET hidden)
install(TARGETS _kernel gzattn-ggml LIBRARY DESTINATION gzattn)
