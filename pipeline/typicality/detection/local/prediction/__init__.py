"""What does the rest of a row predict for one of its columns? `core` builds the odds and the score on this.

A raw value becomes a code, and a code becomes a few features. Some of the other columns' features become a column's
terms. The terms lead down the trees to regions, and the regions give an expected value and a spread.

    number_codes       A number's code, which has no units and little skew, and its features.
    category_codes     A category's code, its rarity and its features. `embedding` learns the features.
    exact_sums         The value that a sum of other columns implies, as one more feature.
    encoded            All the codes and features of some rows.
    forward_selection  Which features predict a column.
    level_effects      Which categories shift it, level by level.
    predictors         A row's sixteen terms, with the missing ones filled in.
    trees              Growing a tree, with a polynomial in each of its regions.
    descent            Sending rows down the trees.
    regions            A column's eight trees, and what a row's regions expect.
    folds              Recognising a fitted row, so that it does not judge itself.
    parts              Turning what was fitted into stored arrays, and back.
"""
