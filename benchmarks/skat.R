# R's side of against_skat.py, which runs it in a folder of inputs with a model's formula as its argument.
library(SKAT)

people <- read.delim("people.tsv")
rows <- read.delim("rows.tsv")
model <- as.formula(commandArgs(TRUE)[1])
binary <- all(people[[all.vars(model)[1]]] %in% 0:1)
null <- SKAT_Null_Model(model, people, out_type = if (binary) "D" else "C", Adjustment = FALSE)

p_value <- function(x, test) {
  if (binary) {
    return(SKATBinary_Robust(x, null, method = c(burden = "Burden", skat = "SKAT", skato = "SKATO")[[test]])$p.value)
  }
  SKAT(x, null, method = if (test == "skato") "SKATO" else "davies", r.corr = as.numeric(test == "burden"))$p.value
}

for (i in seq_len(nrow(rows))) {
  x <- as.matrix(Matrix::readMM(paste0(rows$gene[i], ".mtx")))
  used <- system.time(rows$p[i] <- p_value(x, rows$test[i]), gcFirst = FALSE)
  rows$seconds[i] <- used[["user.self"]] + used[["sys.self"]]
}
write.table(rows, "found.tsv", sep = "\t", row.names = FALSE)
