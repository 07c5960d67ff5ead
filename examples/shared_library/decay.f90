! x is the amount and the rate, and u the times. Anything but 0 reports a failure.
function decay(nx, x, nu, u, ny, y, seed) result(status) bind(c)
  use iso_c_binding, only: c_double, c_int, c_int64_t
  implicit none
  integer(c_int64_t), value :: nx, nu, ny, seed
  real(c_double), intent(in) :: x(nx), u(nu)
  real(c_double), intent(out) :: y(ny)
  integer(c_int) :: status

  status = 1
  if (nx /= 2 .or. nu /= ny) return
  y = x(1) * exp(-x(2) * u)
  status = 0
end function decay
