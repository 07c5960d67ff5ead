cmake_minimum_required(VERSION 3.18)
project(decay C)

add_library(decay_c SHARED decay.c)
target_link_libraries(decay_c m)

include(CheckLanguage)
check_language(Fortran)
if(CMAKE_Fortran_COMPILER)
  enable_language(Fortran)
  add_library(decay_fortran SHARED decay.f90)
endif()
