cmake_minimum_required(VERSION 3.26)
project(dream_mpi LANGUAGES C)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.SABIModule)

file(GLOB sources CONFIGURE_DEPENDS dream_mpi/native/*.c)
python_add_library(core MODULE WITH_SOABI USE_SABI 3.11 ${sources})
set_target_properties(core PROPERTIES C_STANDARD 11 C_VISIBILITY_PRESET hidden)
target_link_libraries(core PRIVATE m)

# No -march=native, since login and compute nodes often differ, and no fused multiply-add,
# which would let the compiler's choices change a chain.
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  target_compile_options(core PRIVATE -Wall -Wextra -fno-fast-math -ffp-contract=off)
endif()

install(TARGETS core DESTINATION dream_mpi/native)
# `submit` fills these in.
install(FILES jobscripts/single.sh jobscripts/requeue.sh DESTINATION dream_mpi/jobscripts)
# `schema` takes the description of each key from this page.
install(FILES docs/run-file.md DESTINATION dream_mpi/docs)
# `init` copies these.
install(DIRECTORY examples DESTINATION dream_mpi
  REGEX "/examples/[^/]+(/[^/]+)?/(out[^/]*|build|__pycache__)$" EXCLUDE)
