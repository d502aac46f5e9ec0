"""Tables with a column for each signal: ICM+ text exports, CSV and Parquet."""
