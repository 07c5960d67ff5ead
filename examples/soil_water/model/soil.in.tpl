{theta_r}        residual water content
{theta_s}        saturated water content
{log10_alpha}    log10 of van Genuchten's alpha, 1/cm
{log10_n}        log10 of his n
{log10_ks}       log10 of the saturated conductivity, cm/h
{connectivity}   Mualem's exponent
{bottom_head}    pressure head at the bottom and at the start, cm
