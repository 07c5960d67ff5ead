{start}
{rate}
