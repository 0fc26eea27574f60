"""What a table keeps to, and which cells break that. A cell or row that breaks a rule is a fault.

Rules are learnt from the summary that the local method keeps, so they follow updates, merges and windows.

    rulebook   All the rules of a table: learning them, and checking rows. Start here.
    rule       What every rule can do, and the `Break` that it reports.
    kinds/     One file for each kind of rule.
    evidence/  The statistics that the rules rest on.
    column     A column, and how its values are written.
    rows       The rows that a rule is given. `training` has those that it is learnt from.
    stored     Rules in a model file.
"""
