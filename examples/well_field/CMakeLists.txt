cmake_minimum_required(VERSION 3.16)
project(well_field C)

# It takes the MPI whose mpiexec is first on the path, which must be the one that runs the job.
find_package(MPI REQUIRED COMPONENTS C)
add_executable(well_field well_field.c)
target_link_libraries(well_field PRIVATE MPI::MPI_C m)
