# The shape of the secret, for tools that manage secrets. A node refuses to start on these values. By hand:
#
#   kubectl create secret generic overlayd --from-file=key=<(overlayd keygen) \
#       --from-file=token=<(overlayd keygen | tr -d '\n')

apiVersion: v1
kind: Secret
metadata:
  name: overlayd
  labels: {app.kubernetes.io/name: overlayd}
type: Opaque
stringData:
  key: ""  # from `overlayd keygen`; two lines while changing it
  token: ""  # for applications and the HTTP port; without a newline
