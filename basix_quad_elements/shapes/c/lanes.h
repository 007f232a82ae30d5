// All of a cell's shape functions are computed together, one in each lane of a SIMD vector.

// A kernel uses only what its form needs.
#pragma GCC diagnostic ignored "-Wunused-function"
#pragma GCC diagnostic ignored "-Wunused-variable"
#pragma GCC diagnostic ignored "-Wunused-const-variable"

#if defined(__AVX512F__)
#define BQE_LANES 8
#elif defined(__AVX__)
#define BQE_LANES 4
#else
#define BQE_LANES 2
#endif

// BQE_DOFS, the most DoFs that an element has, is defined by the code that includes this file.
enum
{
  BQE_GROUPS = (BQE_DOFS + BQE_LANES - 1) / BQE_LANES,
  BQE_WIDTH = BQE_GROUPS * BQE_LANES
};

typedef double bqe_lanes __attribute__((vector_size(8 * BQE_LANES), may_alias));

// One number for each shape function.
typedef bqe_lanes bqe_row[BQE_GROUPS];

#define BQE_UNROLL _Pragma("GCC unroll 32")
#define BQE_EACH_GROUP(g) BQE_UNROLL for (int g = 0; g < BQE_GROUPS; ++g)

// The value of DoF `dof` for the shape functions of one group: a piece of the identity matrix.
static inline bqe_lanes bqe_unit(int dof, int group)
{
  static const double spike[2 * BQE_WIDTH] = {[BQE_WIDTH] = 1.0};
  bqe_lanes unit;
  memcpy(&unit, spike + BQE_WIDTH - dof + group * BQE_LANES, sizeof unit);
  return unit;
}
