/* A block of paths. A slot holds one number of every path, and an operand is a list of slots. */
#define ROWS 8 /* of LANES paths in a block */
#define PER_ROW (LANES / WIDTH)
#define VECTORS (ROWS * PER_ROW)

/* The spare cache line keeps the slots of a long operand out of each other's cache sets. */
typedef vec v_slot[VECTORS + PER_ROW];
typedef narrow f_slot[VECTORS / 2 + PER_ROW];
#define HALVES(slot) ((half *)(slot))

/* The operations of blocks.c. */
#define SIGNATURES(p, type, number) \
    typedef void p##_Product(p##_slot *, int, const number *, int, int, int, int, const p##_slot *, const int *, int); \
    typedef void p##_Outer(double *, const p##_slot *, const int *, int, const p##_slot *, const int *, int, const type *, int); \
    typedef void p##_Total(double *, const p##_slot *, const int *, int, const type *, int);
SIGNATURES(v, vec, double) SIGNATURES(f, narrow, float)
