"""p_CM: how well one data set's fit predicts the other. It is ½ when they agree."""
