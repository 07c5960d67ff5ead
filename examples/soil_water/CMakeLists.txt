cmake_minimum_required(VERSION 3.18)
project(soil_water C)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
add_executable(soil_water soil_water.c)
target_link_libraries(soil_water m)
