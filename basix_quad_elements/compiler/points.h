// What a kernel does at its points: it tabulates shape functions for a matrix, evaluates
// coefficients, and takes the moments of a load. Needs element.h and products.h.
// A `count` of points is padded to a multiple of BQE_PADDING.

// A coordinate of the map or of its derivative, at a vector of points. The weights, [node][point],
// are the vertices' linear or bilinear basis and then the other nodes' own, which most cells skip.
BQE_INLINED bqe_lanes bqe_map(const bqe_frame* frame, int axis, int count, const double* weights)
{
  bqe_lanes sum = {0.0};
  for (int v = 0; v < BQE_VERTICES; ++v)
    sum += frame->offsets[v][axis] * *(const bqe_lanes*)(weights + v * count);
#ifdef BQE_GEOMETRY_DEGREE
  if (frame->is_shifted)
    for (int n = BQE_VERTICES; n < BQE_NODES; ++n)
      sum += frame->shifts[n - BQE_VERTICES][axis] * *(const bqe_lanes*)(weights + n * count);
#endif
  return sum;
}

// Tabulate the monomials at points that are given by such weights, as monomials[monomial][point].
BQE_INLINED void bqe_monomials(const bqe_frame* frame, int degree, int count,
                               const double* restrict weights, double* restrict monomials)
{
  const double(*K)[2] = frame->inverse;
  BQE_ROLLED for (int q = 0; q < count; q += BQE_LANES)
  {
    const bqe_lanes offset[2]
        = {bqe_map(frame, 0, count, weights + q), bqe_map(frame, 1, count, weights + q)};
    const bqe_lanes x = K[0][0] * offset[0] + K[0][1] * offset[1];
    const bqe_lanes y = K[1][0] * offset[0] + K[1][1] * offset[1];
    bqe_lanes* const out = (bqe_lanes*)(monomials + q);
    BQE_MONOMIALS(degree, x, y, out, count / BQE_LANES)
  }
}

// A derivative of one coordinate, from those of the weights.
BQE_OUTLINED void bqe_map_derivative(const bqe_frame* frame, int axis, int count,
                                     const double* table, double* restrict out)
{
  BQE_ROLLED for (int q = 0; q < count; q += BQE_LANES)
    *(bqe_lanes*)(out + q) = bqe_map(frame, axis, count, table + q);
}

// All the shape functions, as out[component][group].
BQE_OUTLINED void bqe_basis(const bqe_cell* cell, bqe_polynomial out[][BQE_GROUPS])
{
  BQE_ROLLED for (int g = 0; g < BQE_GROUPS; ++g)
  {
    bqe_lanes dofs[BQE_DOFS];
    bqe_units(g, dofs);
    bqe_function(cell, dofs, BQE_GROUPS, (bqe_polynomial*)out + g);
  }
}

// The table of a polynomial for each shape function, as out[point][DoF].
BQE_OUTLINED void bqe_tabulate(int degree, int count, const double* monomials, int points,
                               bqe_polynomial groups[BQE_GROUPS], void* restrict out)
{
  // The constant term needs no multiplying. A derivative past the degree does not even have that.
  const bqe_rows constant = {degree < 0 ? NULL : *groups, 0, BQE_ALL};
  const bqe_rows others = {*groups + 1, 1, BQE_ALL};
  monomials += count;
  bqe_product((bqe_operands){1, BQE_TERMS(degree) - 1, &monomials, count, others, constant}, points,
              0, out);
}

// One function, in every lane, from its DoFs among the kernel's coefficients.
BQE_OUTLINED void bqe_coefficient(const bqe_cell* cell, const bqe_real* w, int stride,
                                  bqe_polynomial out[][1])
{
  bqe_lanes dofs[BQE_DOFS];
  BQE_UNROLL_IF_SMALL for (int i = 0; i < BQE_DOFS; ++i)
    dofs[i] = (double)w[i * stride] - (bqe_lanes){0.0};
  bqe_function(cell, dofs, 1, (bqe_polynomial*)out);
}

// The values of such a function, with a point in each lane.
BQE_OUTLINED void bqe_evaluate(int degree, int count, const double* monomials,
                               const bqe_polynomial function, double* restrict out)
{
  enum { BLOCK = BQE_PADDING / BQE_LANES };
  BQE_ROLLED for (int q = 0; q < count; q += BQE_PADDING)
  {
    bqe_lanes sums[BLOCK] = {{0.0}};
    BQE_ROLLED for (int m = BQE_TERMS(degree) - 1; m >= 0; --m)
    {
      const bqe_lanes coefficient = bqe_load(function + m);
      BQE_UNROLL for (int b = 0; b < BLOCK; ++b)
        sums[b] += coefficient * ((const bqe_lanes*)(monomials + m * count + q))[b];
    }
    BQE_UNROLL for (int b = 0; b < BLOCK; ++b)
      ((bqe_lanes*)(out + q))[b] = sums[b];
  }
}

// The transpose: add the moments of a weighted sum over the points, of which each lane has a share.
BQE_OUTLINED void bqe_add_moments(int degree, int count, const double* monomials,
                                  const double* weights, bqe_lanes* restrict moments)
{
  BQE_ROLLED for (int m = 0; m < BQE_TERMS(degree); ++m)
  {
    bqe_lanes sum = moments[m];
    _Pragma("GCC unroll 4") for (int q = 0; q < count; q += BQE_LANES)
      sum += *(const bqe_lanes*)(weights + q) * *(const bqe_lanes*)(monomials + m * count + q);
    moments[m] = sum;
  }
}

// Add to the element vector what a functional with some moments makes of each shape function.
BQE_OUTLINED void bqe_add_load(const bqe_cell* cell, bqe_polynomial* moments, int stride,
                               bqe_real* restrict A)
{
  bqe_row load;
  bqe_functional(cell, moments, load);
  for (int i = 0; i < BQE_DOFS; ++i)
    A[i * stride] += ((const double*)load)[i];
}
