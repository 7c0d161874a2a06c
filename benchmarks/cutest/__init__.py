"""Problems with inequalities and bounds from CUTEst, against IPOPT."""
