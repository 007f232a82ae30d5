// The least solutions of a cell's equations: the C twin of `least_solutions` in least_norm.py.
// Needs scalar.h. The first equations take data. The others are ties, which vanish on P_k and have
// zero on their right: so on a curved cell all the equations count as data.

// The low monomials span P_k and are free of cost. Of the high ones, each times its `bqe_sizes`,
// the sum of squares of the amounts is least.
enum
{
  BQE_EQUATIONS = BQE_VERTICES * (2 * BQE_ORDER + 1),
  BQE_LOW = BQE_TERMS(BQE_ORDER),
  BQE_HIGH = BQE_ALL - BQE_LOW,
  BQE_BLIND = BQE_EQUATIONS - BQE_LOW, // The ties, and the data that P_k leaves over.

  // An equation's low and high columns each fill whole vectors and fours, with zeros at either end.
  BQE_LOW_VECTORS = BQE_VECTORS((BQE_LOW + 3) / 4 * 4),
  BQE_HIGH_VECTORS = BQE_VECTORS((BQE_HIGH + 3) / 4 * 4),
  BQE_FIRST_HIGH = BQE_LOW_VECTORS * BQE_LANES,
  BQE_FIRST = BQE_FIRST_HIGH - BQE_LOW,
  BQE_COLUMNS = BQE_FIRST_HIGH + BQE_HIGH_VECTORS * BQE_LANES
};

#define BQE_EACH_LOW(c) BQE_UNROLL for (int c = 0; c < BQE_LOW_VECTORS; ++c)
#define BQE_EACH_HIGH(c) BQE_UNROLL for (int c = 0; c < BQE_HIGH_VECTORS; ++c)

typedef bqe_lanes bqe_high[BQE_HIGH_VECTORS];

typedef union
{
  struct
  {
    bqe_lanes low[BQE_LOW_VECTORS];
    bqe_high high;
  };
  double entries[BQE_COLUMNS];
} bqe_equation;

typedef struct
{
  bqe_equation equations[BQE_EQUATIONS]; // As bqe_eliminate leaves them.
  int num_data;
  int order[BQE_EQUATIONS];              // The datum that each equation is for.
  bqe_high answers[BQE_BLIND];           // The high coefficients for each datum left over.
} bqe_elimination;

// A constant, unless the mesh may have curved cells.
#define BQE_NUM_DATA(factors) (BQE_NODES > BQE_VERTICES ? (factors)->num_data : BQE_DATA)

BQE_OUTLINED void bqe_monomials_at_four(const bqe_four x[2], bqe_four* restrict values)
{
  BQE_MONOMIALS(BQE_DEGREE, x[0], x[1], values, 1)
}

// Gauss-Jordan elimination in place, of the low columns alone. It moves BQE_LOW pivot equations to
// the front, and leaves their inverse there. The others are left with the multiples of the pivot
// equations that make them blind to P_k.
BQE_OUTLINED void bqe_eliminate(bqe_elimination* factors)
{
  const int num_data = BQE_NUM_DATA(factors);
  bqe_equation* const rows = factors->equations;
  int* const order = factors->order;
  for (int j = 0; j < BQE_EQUATIONS; ++j)
    order[j] = j;
  BQE_ROLLED for (int i = 0, column = BQE_FIRST; i < BQE_LOW; ++i, ++column)
  {
    int best = i;
    double largest = 0.0;
    BQE_ROLLED for (int j = i; j < num_data; ++j)
    {
      const double size = fabs(rows[j].entries[column]);
      best = size > largest ? j : best;
      largest = size > largest ? size : largest;
    }
    const double scale = 1.0 / rows[best].entries[column];
    const int datum = order[best];
    order[best] = order[i], order[i] = datum;

    bqe_lanes pivot[BQE_LOW_VECTORS], others[BQE_LOW_VECTORS];
    BQE_EACH_LOW(c)
    {
      others[c] = 1.0 - bqe_unit(column, c);
      pivot[c] = scale * (others[c] * rows[best].low[c] + bqe_unit(column, c));
      rows[best].low[c] = rows[i].low[c];
    }
    BQE_EACH_HIGH(c)
    {
      const bqe_lanes chosen = rows[best].high[c];
      rows[best].high[c] = rows[i].high[c], rows[i].high[c] = chosen;
    }
    BQE_ROLLED for (int j = 0; j < num_data; ++j)
    {
      const double factor = rows[j].entries[column];
      BQE_EACH_LOW(c)
        rows[j].low[c] = others[c] * rows[j].low[c] - factor * pivot[c];
    }
    BQE_EACH_LOW(c)
      rows[i].low[c] = pivot[c];
  }
}

static inline double bqe_dot(const bqe_high a, const bqe_high b)
{
  bqe_lanes sum = a[0] * b[0];
  BQE_UNROLL for (int c = 1; c < BQE_HIGH_VECTORS; ++c)
    sum += a[c] * b[c];
  return bqe_sum(sum);
}

// Remove from some rows their shares of another, and return the reciprocal of its squared norm.
BQE_OUTLINED double bqe_project_out(const bqe_lanes* restrict other, int count,
                                    bqe_high* restrict rows, double* restrict shares)
{
  bqe_high along, row;
  BQE_EACH_HIGH(c)
    along[c] = bqe_load(other + c);
  const double scale = 1.0 / bqe_dot(along, along);
  BQE_ROLLED for (int j = 0; j < count; ++j)
  {
    BQE_EACH_HIGH(c)
      row[c] = bqe_load(rows[j] + c);
    const double share = shares[j] = scale * bqe_dot(along, row);
    BQE_EACH_HIGH(c)
      rows[j][c] = row[c] - share * along[c];
  }
  return scale;
}

// The least solutions of the ties and the rows after them, for a 1 on the right of each such row.
static void bqe_least_solutions(int ties, bqe_high* rows, bqe_high* out)
{
  // Modified Gram-Schmidt. Round-off leaves the rows slightly askew, which Björck and Paige's
  // backward sweep makes up for.
  enum { ROWS = BQE_BLIND };
  double scales[ROWS], shares[ROWS][ROWS], slight[ROWS];
  BQE_ROLLED for (int i = 0; i < ROWS; ++i)
    scales[i] = bqe_project_out(rows[i], ROWS - i - 1, rows + i + 1, shares[i] + i + 1);
  BQE_ROLLED for (int i = ROWS - 2; i >= 0; --i)
  {
    const int first = i < ties ? ties : i + 1;
    bqe_project_out(rows[i], ROWS - first, rows + first, slight);
  }

  BQE_ROLLED for (int i = ROWS - 1; i >= ties; --i)
  {
    bqe_high sum;
    BQE_EACH_HIGH(c)
      sum[c] = scales[i] * rows[i][c];
    BQE_ROLLED for (int j = i + 1; j < ROWS; ++j)
      BQE_EACH_HIGH(c)
        sum[c] -= shares[i][j] * out[j - ties][c];
    BQE_EACH_HIGH(c)
      out[i - ties][c] = sum[c];
  }
}

// Needs the equations and the number of data.
BQE_OUTLINED void bqe_factorise_equations(bqe_elimination* factors)
{
  const int num_data = BQE_NUM_DATA(factors), ties = BQE_EQUATIONS - num_data;
  bqe_equation* const equations = factors->equations;
  bqe_eliminate(factors);

  // The ties are blind to P_k, and so is each equation left over, with its multiples of the pivots.
  bqe_high blind[BQE_BLIND], sizes = {{0.0}};
  memcpy(sizes, bqe_sizes + BQE_LOW, BQE_HIGH * sizeof(double));
  BQE_ROLLED for (int i = 0; i < BQE_BLIND; ++i)
  {
    const bqe_equation* row = equations + (i < ties ? num_data + i : BQE_LOW + i - ties);
    bqe_high sum;
    BQE_EACH_HIGH(c)
      sum[c] = row->high[c];
    const int pivots = i < ties ? 0 : BQE_LOW;
    BQE_ROLLED for (int j = 0; j < pivots; ++j)
      BQE_EACH_HIGH(c)
        sum[c] += row->entries[BQE_FIRST + j] * equations[j].high[c];
    BQE_EACH_HIGH(c)
      blind[i][c] = sizes[c] * sum[c];
  }
  bqe_least_solutions(ties, blind, factors->answers);
  BQE_ROLLED for (int i = 0; i < num_data - BQE_LOW; ++i)
    BQE_EACH_HIGH(c)
      factors->answers[i][c] *= sizes[c];
}

// The data that P_k cannot match decide the high coefficients. The low ones match what remains.
static void bqe_least_solve(const bqe_elimination* factors, const bqe_lanes* data,
                            bqe_polynomial out)
{
  enum { LOW = BQE_LOW, HIGH = BQE_HIGH, STEP = BQE_COLUMNS };
  const int left = BQE_NUM_DATA(factors) - LOW;
  const double *pivots = factors->equations[0].entries + BQE_FIRST, *others = pivots + LOW * STEP;
  const double* answers = (const double*)factors->answers;
  bqe_lanes rest[BQE_EQUATIONS];
  BQE_ROLLED for (int j = 0; j < LOW + left; ++j)
    rest[j] = data[factors->order[j]];
  bqe_clear(BQE_DEGREE, out);
  bqe_multiply(left, LOW, 1.0, others, STEP, 1, rest, rest + LOW);
  bqe_multiply(HIGH, left, 1.0, answers, 1, STEP - BQE_FIRST_HIGH, rest + LOW, out + LOW);
  bqe_multiply(LOW, HIGH, -1.0, pivots + LOW, STEP, 1, out + LOW, rest);
  bqe_multiply(LOW, LOW, 1.0, pivots, STEP, 1, rest, out);
}

// The same steps, transposed and in reverse. Overwrites the moments.
static void bqe_least_solve_transposed(const bqe_elimination* factors, bqe_polynomial moments,
                                       bqe_lanes* out)
{
  enum { LOW = BQE_LOW, HIGH = BQE_HIGH, STEP = BQE_COLUMNS };
  const int left = BQE_NUM_DATA(factors) - LOW;
  const double *pivots = factors->equations[0].entries + BQE_FIRST, *others = pivots + LOW * STEP;
  const double* answers = (const double*)factors->answers;
  bqe_lanes rest[BQE_EQUATIONS];
  memset(rest, 0, (LOW + left) * sizeof *rest);
  bqe_multiply(LOW, LOW, 1.0, pivots, 1, STEP, moments, rest);
  bqe_multiply(HIGH, LOW, -1.0, pivots + LOW, 1, STEP, rest, moments + LOW);
  bqe_multiply(left, HIGH, 1.0, answers, STEP - BQE_FIRST_HIGH, 1, moments + LOW, rest + LOW);
  bqe_multiply(LOW, left, 1.0, others, 1, STEP, rest + LOW, rest);
  BQE_ROLLED for (int j = 0; j < LOW + left; ++j)
    out[factors->order[j]] = rest[j];
}
