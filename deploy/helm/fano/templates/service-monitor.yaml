{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "fano.name" . }}
  labels:
    {{- include "fano.labels" . | nindent 4 }}
    {{- with .Values.serviceMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels:
      {{- include "fano.selector" . | nindent 6 }}
      app.kubernetes.io/component: pods
  # The jobs have the names that deploy/prometheus/alerts.yml expects.
  endpoints:
    - port: admin
      interval: {{ .Values.serviceMonitor.interval }}
      relabelings: [{targetLabel: job, replacement: fano-server}]
    {{- if gt (include "fano.pods" . | int) 1 }}
    {{- range until (int .Values.disks.count) }}
    - port: node{{ . }}
      interval: {{ $.Values.serviceMonitor.interval }}
      relabelings: [{targetLabel: job, replacement: fano-node}]
    {{- end }}
    {{- end }}
{{- end }}
