{{- if gt (include "fano.pods" . | int) 1 }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "fano.name" . }}
  labels: {{- include "fano.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "fano.selector" . | nindent 6 }}
{{- end }}
