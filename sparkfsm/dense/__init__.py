"""From posed photos to depth maps, a dense cloud, a surface model and an orthophoto. Arrays in, arrays out."""
