"""Reading and writing of files: measurements, time signals, results and exports.

Users' files come in many formats, under many names and in many units. They are read in stages, and only the first two
depend on the format::

    file -> format -> variables or table -> names -> measurements

1. Format. `formats.registry` recognises a file by its content and calls its reader. Compiled third-party parsers are
   called from `parsers`, in the separate process of `sandbox`, because a damaged file can crash them.
2. Variables or table. A reader returns named arrays (`variables.Variable`) and tables of numbers (`tables.Table`),
   whose columns are variables too. `table_parser` builds the tables from the rows of text files and spreadsheets.
3. Names. `names` lists the quantities that we look for, with their usual spellings, and `units` lists their units.
   `finder` matches these against the variables, so that a column "Freq (kHz)" is found as the frequency.
4. Measurements. `fields`, `coordinates` and `wavenumbers` extract the complex field, the sensor positions and the wave
   numbers. `measurements` assembles them into a `Measurements` object, and is the place to start reading.

`signals` (time signals) and `responses` (a probe's response) share the first three stages. `scattering` shares the
first two, and takes exact names only.

For output, `results` stores a result in its run folder, and `exports` writes files for other programs. Both rest on
`storage`, which provides atomic writes and one-line errors for unreadable files.

docs/formats.md describes the accepted files from the user's side.
"""
