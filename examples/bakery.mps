* A day's baking: trays of bread, rolls and cake, for the most profit after a fixed cost of 40.
* Solve it with: largeopt solve examples/bakery.mps
NAME          BAKERY
OBJSENSE
    MAX
ROWS
 N  PROFIT
 L  FLOUR
 L  OVEN
 G  STAPLES
COLUMNS
    BREAD     PROFIT    12             FLOUR     4
    BREAD     OVEN      1              STAPLES   1
    ROLLS     PROFIT    9              FLOUR     2
    ROLLS     OVEN      1              STAPLES   1
    CAKE      PROFIT    20             FLOUR     3
    CAKE      OVEN      2
RHS
    RHS       PROFIT    40             FLOUR     100
    RHS       OVEN      44             STAPLES   10
RANGES
    RNG       STAPLES   30
BOUNDS
 UP BND       CAKE      5
ENDATA
