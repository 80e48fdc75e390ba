"""The choice of a camera model: which freedoms the pictures and the references bear out."""
